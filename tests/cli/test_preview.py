import html
import re
import shlex

import numpy as np
import pytest
from browser import driven

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.job.preview.slices import OneSlice
from redpsm3d.options import Options
from redpsm3d.tuning.long_scans import own_slices

NAME = "-a <b>'$(x).h5"
STEPS = """
const line = () => document.getElementById("command").textContent;
seen.before = line();
document.querySelectorAll("#axis label")[6].click();
document.querySelectorAll("#drafts label")[0].click();
seen.after = line();
scrollTo(0, 0);
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("preview")
    shape = [
        "--beam=parallel",
        "--order=sequential",
        "--size=32",
        "--views=256",
        "--photons=5000",
        "--turns=4",
    ]
    assert main(["simulate", str(folder / NAME), *shape, "--flaws"]) == 0
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(["preview", "--pixel-size=0.1", "--rows=12:20", "--", NAME, "look.html"]) == 0
    return folder


def test_the_page_has_its_parts_and_its_command_runs(folder, monkeypatch):
    text = (folder / "look.html").read_text(encoding="utf-8")
    assert [text.count(f'alt="{name}"') for name in ("Projection", "Flat", "Sinogram", "FBP")] == [1, 1, 1, 2]
    assert (text.count('name="center"'), text.count('name="strength"')) == (9, 3)
    assert "row 15" in text and "have no beam" in text and re.search(r"Time</th><td>about \d", text)
    assert "<b>" not in text and all(link.startswith("data:") for link in re.findall(r'src="([^"]*)', text))
    assert float(re.search(r"checked> <code>--center ([\d.]+)", text)[1]) == pytest.approx(16.8, abs=0.3)
    words = shlex.split(html.unescape(re.search('<pre id="command">(.*?)</pre>', text)[1]))
    monkeypatch.chdir(folder)
    assert main([*words[1:], "--iterations=1", "--effort=draft"]) == 0
    assert rp.open_result("look.zarr").geometry.voxel_size == (0.1, 0.1, 0.1)


def test_clicks_go_into_the_command(folder, tmp_path):
    text = (folder / "look.html").read_text(encoding="utf-8")
    seen, present = (
        driven(text, STEPS, tmp_path),
        float(re.search(r"checked> <code>--center ([\d.]+)", text)[1]),
    )
    assert seen["after"] == f"{seen['before']} --center={present + 1:.6g} --strength=0.5"


def test_other_files_are_left_alone(folder, tmp_path, capsys):
    (tmp_path / "mine.html").write_text("mine")
    assert main(["preview", str(folder / NAME), str(tmp_path / "mine.html")]) == 2
    assert (tmp_path / "mine.html").read_text() == "mine" and "already exists" in capsys.readouterr().err


class Counting:
    """A row of a disc, whose axis is at column 21.5."""

    dtype = np.dtype("f4")

    def __init__(self, geometry):
        self.shape, self.read = geometry.projection_shape, 0
        y, x = np.ogrid[-19.5:20, -19.5:20]
        self.disc = np.float32(np.hypot(y - 3, x + 5) < 8)
        self.lines = rp.project(self.disc, rp.Geometry.parallel(geometry.angles, (1, 40), center=21.5))

    def __getitem__(self, index):
        self.read += len(self.lines[index])
        return self.lines[index]


def test_a_slice_reads_only_a_few_turns_and_the_sweep_finds_the_axis(monkeypatch):
    geometry = rp.Geometry.parallel(np.arange(100 * 40) * np.pi / 40, (1, 40))
    row = Counting(geometry)
    one = OneSlice(rp.Scan(row, geometry), own_slices(geometry, 1)[0])
    errors = [np.abs(one.with_axis_moved(step) - row.disc).mean() for step in (-2, 0, 1, 2, 3)]
    assert np.argmin(errors) == 3 and [time for time, _ in one.ends()] == pytest.approx([20, 3980], abs=2)
    monkeypatch.setattr("redpsm3d.job.preview.slices._DRAFTED_EDGE", 20)
    draft = one.draft(Options(), 1)
    assert draft.shape == (20, 20) and draft.sum() * 4 == pytest.approx(row.disc.sum(), rel=0.15)
    assert row.read <= 12 * 40
