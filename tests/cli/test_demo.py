import re

import pytest
from PIL import Image

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.cli.simulate import make_geometry
from redpsm3d.scans.phantoms import porous_ball, simulate

TINY = ["--size", "12", "--views", "12"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_demo_beats_fdk_and_can_run_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "redpsm3d-demo"
    assert main(["demo", *TINY]) == 0
    printed = capsys.readouterr().out
    ours, _, fdk = map(float, re.findall(r"([\d.]+) dB", printed))
    assert ours > fdk
    assert sorted(path.name for path in folder.iterdir()) == [
        "demo.png",
        "report.html",
        "result.zarr",
        "scan.zarr",
    ]
    assert rp.open_result(folder / "result.zarr").geometry == rp.load_scan(folder / "scan.zarr").geometry
    assert "Windowed FDK" in (folder / "report.html").read_text(encoding="utf-8")

    assert main(["demo", *TINY]) == 0
    again = capsys.readouterr()
    assert again.out == printed and "complete already" in again.err

    assert main(["demo", "--size", "13", "--views", "12"]) == 2
    Image.new("L", (4, 4)).save(folder / "demo.png")
    before = contents(folder)
    assert main(["demo", *TINY]) == 2
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["scan.zarr/mine", "result.zarr/mine", "report.html", "demo.png"])
def test_other_peoples_files_are_left_alone(tmp_path, capsys, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    assert main(["demo", str(tmp_path), *TINY]) == 2
    assert name.partition("/")[0] in capsys.readouterr().err
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


def test_the_folder_of_an_earlier_release_is_continued(tmp_path):
    geometry = make_geometry(12, 12)
    simulate(porous_ball(geometry), geometry, 5e4).save(tmp_path / "scan.zarr")
    assert main(["demo", str(tmp_path), *TINY]) == 0
    assert rp.open_result(tmp_path / "result.zarr").geometry == geometry
