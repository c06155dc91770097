import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from long_scan import LOCAL, filling
from long_scan import scan_of as scan_of_discs
from stored_results import smooth_field, stored_result

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.results.grey_levels import to_grey
from redpsm3d.results.report import preview, sections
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

# Drives the page as a user would, and leaves what it saw in the title.
PROBE = """<script>
const seen = {errors: []};
onerror = (message) => seen.errors.push(message);
addEventListener("load", () => setTimeout(() => {
  const pixels = () => [...document.querySelectorAll("canvas")].map((c) =>
    [...c.getContext("2d").getImageData(0, 0, c.width, c.height).data].filter((_, i) => i % 4 == 0));
  const drag = (id, value) => {
    Object.assign(document.getElementById(id), {value}).dispatchEvent(new Event("input"));
  };
  seen.broken = [...document.images].filter((image) => !image.naturalWidth).length;
  seen.overflows = document.documentElement.scrollWidth > innerWidth;
  seen.first = pixels();
  drag("time", 3);
  Object.assign(seen, {dragged: pixels(), label: document.getElementById("now").value});
  drag("white", 128);
  seen.brighter = pixels();
  document.getElementById("play").click();
  setTimeout(() => {
    seen.played = document.getElementById("time").valueAsNumber;
    document.title = JSON.stringify(seen);
  }, 700);
}));
</script>"""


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
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("there is no Chromium on PATH")
    result, text = page
    (tmp_path / "page.html").write_text(text.replace("</body>", PROBE + "</body>"), encoding="utf-8")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --virtual-time-budget=3000 --dump-dom"
    )
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *flags.split(),
        f"--user-data-dir={tmp_path / 'user'}",
        (tmp_path / "page.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
    assert [seen[key] for key in ("errors", "broken", "overflows", "label")] == [[], 0, False, "t = 3"]
    assert seen["played"] == 5 and len(seen["first"]) == 6
    limits = tuple(map(float, re.search('data-low="(.*?)" data-high="(.*?)"', text).groups()))
    for key, time in (("first", 0), ("dragged", 3)):
        for drawn, region in zip(seen[key], (np.s_[4], np.s_[:, 7], np.s_[:, :, 9]), strict=False):
            np.testing.assert_array_equal(drawn, to_grey(result.frame(time, region), limits).ravel())
    doubled = np.minimum(np.multiply(seen["dragged"][0], 255 / 128), 255)
    np.testing.assert_allclose(seen["brighter"][0], doubled, atol=1)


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
    assert view.shape == (320,) * 3 and 16 <= len(view.times()) <= 20 and normals == [0] and count <= 16


def test_fbp_on_a_coarser_grid_has_the_same_values(tmp_path):
    result = stored_result(tmp_path, (4, 48, 48), np.zeros(60), tile=48)
    y, x = np.ogrid[-23.5:24, -23.5:24]
    disc = np.broadcast_to(np.hypot(y - 4, x) < 16, (4, 48, 48))
    scan = rp.Scan(rp.project(disc, result.geometry), result.geometry, np.zeros(60))
    slices = sections.fbp_slices(preview.Preview.of(result, (2, 24, 24), edge=16), scan, result.times)
    assert np.abs(slices.stacks[0][0] - disc[0].reshape(16, 3, 16, 3).mean((1, 3))).mean() < 0.04


def test_a_long_scan_shows_its_time_resolution_and_when_it_changes(tmp_path):
    scan = scan_of_discs(filling(40.2, 101.7), 150, 12, noise=0.02)
    result = rp.reconstruct(scan, **LOCAL | {"iterations": 4})
    page = report(result, tmp_path / "page.html", scan=scan).read_text(encoding="utf-8")
    assert "0.5 turns" in page and "holds 150 volumes" in page and 'id="basis"' not in page
    cards = sections.changes(preview.Preview.of(result, (0, 0, 0)))["cards"]
    assert all(any(card["start"] < moment < card["end"] for card in cards) for moment in (40.2, 101.7))
