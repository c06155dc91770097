import html
import re

import numpy as np
import pytest
from browser import driven
from long_scan import LOCAL, filling
from long_scan import scan_of as scan_of_discs
from stored_results import smooth_field, stored_result

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.results.grey_levels import to_grey
from redpsm3d.results.report import preview, sections, slices
from redpsm3d.results.report.report import report

NAME = "<b onclick='x'>&{{ 7 }}"
TRIAL = {
    "rank": 2,
    "strength": 1.0,
    "motion": "on",
    "detector_sharpness": 0.06,
    "binning": 1.0,
    "stand_in": False,
    "held_out_error": 0.0437,
    "chosen": True,
}

STEPS = """
const canvases = [...document.querySelectorAll("canvas")];
const pixels = () => canvases.map((c) =>
  [...c.getContext("2d").getImageData(0, 0, c.width, c.height).data].filter((_, i) => i % 4 == 0));
const boxes = () => canvases.slice(0, 3).map((c) => c.getBoundingClientRect());
const drag = (id, value) => Object.assign(document.getElementById(id), {value}).dispatchEvent(new Event("input"));
seen.first = pixels();
seen.tops = boxes().map((box) => box.top);
drag("time", 3);
Object.assign(seen, {dragged: pixels(), label: document.getElementById("now").value});
drag("white", 128);
seen.brighter = pixels();
const [box] = boxes();
const voxel = {clientX: box.left + (11.5 / 18) * box.width, clientY: box.top + (5.5 / 14) * box.height, bubbles: true};
canvases[0].dispatchEvent(new MouseEvent("click", voxel));
seen.history = document.querySelector("#history .ours").getAttribute("points");
seen.voxel = document.querySelector("#history figcaption").textContent;
drag("zoom", 2);
seen.zoomed = boxes().map((now) => now.width / box.width);
seen.middle = (box.left + box.width / 2 - boxes()[0].left) / boxes()[0].width * 18;
document.getElementById("play").click();
setTimeout(() => (seen.played = document.getElementById("time").valueAsNumber), 700);
"""


def scan_of(result):
    return rp.Scan(rp.project(result.frame(result.times[0]), result.geometry), result.geometry, result.times)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    source = {"path": str(folder / "scan.zarr"), "options": {}}
    result = stored_result(
        folder / f"{NAME}.zarr", times=range(8), field=smooth_field(0.02), source=source, selection=[TRIAL]
    )
    scan_of(result).save(source["path"])
    assert main(["report", str(result._store)]) == 0
    return result, (folder / f"{NAME}.html").read_text(encoding="utf-8")


def test_the_page_is_complete_and_self_contained(page):
    _, text = page
    for part in ("space-time", "displacement", "basis", "convergence", "residuals", "settings", "trials"):
        assert f'id="{part}"' in text
    assert "4.37%" in text and "Windowed FBP" in text and 'id="unfinished"' not in text
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', text))
    assert NAME not in text and NAME in html.unescape(text)


def test_the_page_plays_in_chromium(page, tmp_path):
    result, text = page
    seen = driven(text, STEPS, tmp_path)
    assert (seen["label"], seen["played"], len(seen["first"])) == ("t = 3", 5, 9)
    assert len(set(seen["tops"])) == 1  # side by side
    low, high = limits = tuple(map(float, re.search('data-low="(.*?)" data-high="(.*?)"', text).groups()))
    for key, time in (("first", 0), ("dragged", 3)):
        for drawn, region in zip(seen[key][::3], (np.s_[4], np.s_[:, 7], np.s_[:, :, 9]), strict=True):
            np.testing.assert_array_equal(drawn, to_grey(result.frame(time, region), limits).ravel())
    difference = rp.windowed_fbp(scan_of(result), 3, 4) - result.frame(3, 4)
    np.testing.assert_allclose(
        seen["dragged"][2], to_grey(difference, ((low - high) / 2, (high - low) / 2)).ravel(), atol=1
    )
    doubled = np.minimum(np.multiply(seen["dragged"][0], 255 / 128), 255)
    np.testing.assert_allclose(seen["brighter"][0], doubled, atol=1)

    history = [255 - int(point.split(",")[1]) for point in seen["history"].split()]
    assert (
        history == to_grey(np.array([result.frame(time, (4, 5, 11)) for time in range(8)]), limits).tolist()
    )
    assert seen["voxel"].startswith("z = 4, y = 5, x = 11,")
    assert seen["zoomed"] == pytest.approx([4, 4, 4], abs=0.02) and seen["middle"] == pytest.approx(
        11.5, abs=0.1
    )


def test_a_wide_result_has_a_part_with_every_voxel(tmp_path):
    result = stored_result(tmp_path, (1, 400, 400), range(3), tile=400)
    view = preview.Preview.of(result, (0, 300, 100))
    ours = slices.result_slices(view)
    plane = slices.viewer(view, [ours], (0, 8))["planes"][-1]
    (y, *_), (x, *_) = plane["voxels"]
    np.testing.assert_array_equal(
        ours.stacks[slices.CLOSE][1], result.frame(1, np.s_[0, y : y + 192, x : x + 192])
    )
    assert abs(y + 96 - 300) <= 1 and abs(x + 96 - 100) <= 1


def test_an_unfinished_slice_without_its_scan_says_so(tmp_path):
    source = {"path": str(tmp_path / "gone.h5"), "options": {}}
    result = stored_result(
        tmp_path / "r", (1, 12, 12), [5], parts=2, source=source, finished=False, iterations=9
    )
    (tmp_path / "r.html").write_text('<meta name="generator" content="redpsm3d 0.1.0">')
    text = report(result).read_text(encoding="utf-8")
    assert re.search(r"unfinished:</strong>\s+1 of 9", text) and text.count("<canvas") == 1
    assert re.search(r'id="no-fbp".*gone\.h5', text)


def test_bad_requests_are_refused(page, tmp_path):
    result, other = page[0], stored_result(tmp_path / "other", times=range(1, 9))
    (tmp_path / "mine.html").write_text("mine")
    for name, options, message in [
        ("mine.html", {}, "already exists"),
        ("a.pdf", {}, "must end in .html"),
        ("a.html", {"scan": scan_of(other)}, "not the scan"),
        ("a.html", {"at": "3,4"}, "one voxel"),
    ]:
        with pytest.raises(rp.InputError, match=message):
            report(result, tmp_path / name, **options)
    assert (tmp_path / "mine.html").read_text() == "mine" and not (tmp_path / "a.html").exists()


def test_the_work_is_bounded_for_a_huge_result(tmp_path):
    result = stored_result(tmp_path, (2048,) * 3, range(3000), fill=False)
    view = preview.Preview.of(result, (1024,) * 3)
    normals, count = view.fbp_plan(len(view.times()))
    assert view.shape == (320,) * 3 and 16 <= len(view.times()) <= 20 and normals == [0] and count <= 17


def test_fbp_on_a_coarser_grid_has_the_same_values(tmp_path):
    result = stored_result(tmp_path, (4, 48, 48), np.zeros(60), tile=48)
    y, x = np.ogrid[-23.5:24, -23.5:24]
    disc = np.broadcast_to(np.hypot(y - 4, x) < 16, (4, 48, 48))
    scan = rp.Scan(rp.project(disc, result.geometry), result.geometry, np.zeros(60))
    found = slices.fbp_slices(preview.Preview.of(result, (2, 24, 24), edge=16), scan, result.times)
    assert np.abs(found.stacks[0][0] - disc[0].reshape(16, 3, 16, 3).mean((1, 3))).mean() < 0.04


def test_a_long_scan_shows_its_time_resolution_and_when_it_changes(tmp_path):
    scan = scan_of_discs(filling(40.2, 101.7), 150, 12, noise=0.02)
    result = rp.reconstruct(scan, **LOCAL | {"iterations": 4})
    page = report(result, tmp_path / "page.html", scan=scan).read_text(encoding="utf-8")
    assert "0.5 turns" in page and "holds 150 volumes" in page and 'id="basis"' not in page
    assert re.search(r"<code>motion</code></th>\s*<td>followed by the prior", page)  # as the log says
    assert (
        "150 volumes, 0.5 turns apart" in page and "RED-PSM [1]" in page and "falls on column 15.50" in page
    )
    cards = sections.changes(preview.Preview.of(result, (0, 0, 0)))["cards"]
    assert all(any(card["start"] < moment < card["end"] for card in cards) for moment in (40.2, 101.7))
