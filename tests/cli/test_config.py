"""A run is a file."""

import shutil
import tomllib

import numpy as np
import pytest
from long_scan import LOCAL, drainage, movie

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.cli.config import read_config

TEXT = """pixel_size = 0.5
region = ":,4:20,8:"
motion = "off"
zingers = false
angles = "in/a b.txt"
iterations = 3
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    scan = drainage(8)[0]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    np.save("scan.npy", scan.projections)
    np.savetxt("in/a b.txt", np.rad2deg(scan.geometry.angles))
    np.savetxt("in/shifts.txt", 0.2 * np.sin(np.arange(len(scan.times))))
    (tmp_path / "in/rig.ini").write_text("center = 15.5\nvalues = line-integrals\n")
    (tmp_path / "job.toml").write_text(TEXT)
    return tmp_path


def test_flags_override_the_file_and_a_result_repeats_itself(here):
    flags = ["--pixel-size=2", "--geometry=in/rig.ini", "--shifts=in/shifts.txt", "--basis=local"]
    assert main(["reconstruct", "scan.npy", "a.zarr", "--config=job.toml", *flags]) == 0
    first = rp.open_result("a.zarr")
    assert (first.geometry.voxel_size[1], first.frame(3).shape, len(first.history)) == (2, (1, 16, 24), 3)
    stored = tomllib.loads((here / "a.zarr/config.toml").read_text())
    assert stored["chosen"]["strength"] == first.settings["strength"] and "strength" not in stored
    assert (stored["pixel_size"], stored["center"]) == (2, 15.5)
    shutil.rmtree("in")
    shutil.move("a.zarr", "moved.zarr")
    for name, config in (("b.zarr", "moved.zarr"), ("c.zarr", "b.zarr/config.toml"), ("c.zarr", "c.zarr")):
        assert main(["reconstruct", "scan.npy", name, "--config", config]) == 0
        np.testing.assert_array_equal(movie(rp.open_result(name)), movie(rp.open_result("moved.zarr")))
    assert main(["inspect", "scan.npy", "--config=c.zarr"]) == 0


def test_a_result_from_python_has_what_can_be_written(here):
    scan, shifts = drainage(8)[0], np.linspace(0, 0.5, 210)
    scan.save("scan.zarr")
    first = rp.reconstruct(scan, "a.zarr", **LOCAL, shifts=shifts, region=np.s_[:, 3:], workers=1)
    assert main(["reconstruct", "scan.zarr", "b.zarr", "--config=a.zarr"]) == 0
    np.testing.assert_array_equal(movie(rp.open_result("b.zarr")), movie(first))
    rp.reconstruct(scan, "c.zarr", **LOCAL, denoiser=lambda volume: volume)
    assert "denoiser was an object" in (here / "c.zarr/config.toml").read_text()


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("= 3", '= "3"').encode(),
        TEXT.replace("pixel_size", "Pixel-Size").encode(),
        TEXT.replace('"', "").replace("0.5", "0,5").replace("false", "False").encode(),
        TEXT.replace('= "', "= “").replace('"', "”").encode(),
        TEXT.replace("in/", "in\\").encode(),
        (TEXT + "[chosen]\nrank = 3\n").encode(),
    ],
)
def test_ordinary_variations_read_alike(here, content):
    (here / "other.toml").write_bytes(content)
    assert read_config("other.toml") == read_config("job.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pixel_sise = 1", "unknown key 'pixel_sise'. Did you mean pixel_size?"),
        ("strenght = 1", "Did you mean strength?"),
        ("[loading]\nbin = 2", "must be flat"),
        ("bin = 2\nbin = 3", "gives bin twice"),
        ("bin =", "needs a number or a text for bin"),
        ("center = 2026-01-02", "needs a number or a text"),
        ("strength = [1, 2]", "strength must be a finite number"),
        ("just words", "sets nothing"),
        ('angles = "gone.txt"', "gone.txt"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(here, capsys, text, message):
    (here / "bad.toml").write_text(text)
    assert main(["reconstruct", "scan.npy", "r.zarr", "--config=bad.toml", "--values=line-integrals"]) == 2
    assert message in capsys.readouterr().err and not (here / "r.zarr").exists()
