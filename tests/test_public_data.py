"""examples/public_data.py, against a server on this machine."""

import hashlib
import importlib.util
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest

spec = importlib.util.spec_from_file_location(
    "public_data", Path(__file__).parents[1] / "examples/public_data.py"
)
public_data = importlib.util.module_from_spec(spec)
spec.loader.exec_module(public_data)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file that the server has."""
    (file := tmp_path / "site/maker/repository/main/scan.bin").parent.mkdir(parents=True)
    file.write_bytes(b"counts")
    source = public_data.Source("maker/repository/main", hashlib.sha256(b"counts").hexdigest(), "Its makers")
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(public_data, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(public_data, "SOURCES", {"rock/scan.bin": source})
        monkeypatch.setattr(public_data, "LOCAL", tmp_path / "shared")
        monkeypatch.setattr(public_data, "CACHE", tmp_path / "cache")
        yield file
        server.shutdown()


def test_a_file_is_downloaded_once_and_credited(served, capsys):
    path = public_data.fetch("rock/scan.bin")
    served.unlink()
    assert public_data.fetch("rock/scan.bin") == path and path.read_bytes() == b"counts"
    assert "Its makers" in capsys.readouterr().err


def test_a_changed_or_missing_file_is_refused_and_not_kept(served, tmp_path):
    served.write_bytes(b"others")
    with pytest.raises(OSError, match="does not match"):
        public_data.fetch("rock/scan.bin")
    served.unlink()
    with pytest.raises(OSError, match="404"):
        public_data.fetch("rock/scan.bin")
    with pytest.raises(OSError, match=r"only these can be downloaded: rock/scan\.bin"):
        public_data.fetch("rock/other.bin")
    assert not list(tmp_path.glob("cache/*"))


def test_a_local_copy_comes_first(served, tmp_path):
    (copy := tmp_path / "shared/rock/scan.bin").parent.mkdir(parents=True)
    copy.write_bytes(b"counts")
    assert public_data.fetch("rock/scan.bin") == copy and not (tmp_path / "cache").exists()


def test_the_checksums_are_those_of_the_local_copies(shared_data):
    for name, source in public_data.SOURCES.items():
        assert hashlib.sha256((shared_data / name).read_bytes()).hexdigest() == source.sha256
