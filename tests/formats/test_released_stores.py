"""Stores that the releases wrote, beside their own frames. write_stores.py made the archives."""

import json
import shutil
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from analytic import relative_error
from faulty_jobs import JOBS
from small import frames

import redpsm3d as rp

FINISHED = ["plain", "moving", "learned", "spline"]


@pytest.fixture(params=["0.1.0", "b88cd13"])
def release(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"release-{request.param}.zip"), tmp_path)
    return SimpleNamespace(
        folder=tmp_path,
        scan=rp.load_scan(tmp_path / "scan.zarr"),
        arrays=dict(np.load(tmp_path / "expected.npz")),
        **json.loads((tmp_path / "expected.json").read_text()),
    )


def assert_same_movie(result, release, name, tolerance):
    expected = release.arrays[f"{name} frames"]
    found = frames(result, release.frame_times)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * expected.max())
    moved = result.displacement(release.frame_times[-1])
    np.testing.assert_allclose(moved, release.arrays[f"{name} displacement"], rtol=0, atol=1e-6)


def test_the_scan_opens(release):
    np.testing.assert_array_equal(release.scan.projections[:], release.arrays["projections"])
    np.testing.assert_array_equal(release.scan.times, release.arrays["times"])
    np.testing.assert_array_equal(release.scan.geometry.vectors, release.arrays["vectors"])


@pytest.mark.parametrize("name", [*FINISHED, "unfinished"])
def test_a_result_opens_with_the_same_frames(release, name):
    with nullcontext() if name in FINISHED else pytest.warns(rp.InputWarning, match="7 of 24"):
        result = rp.open_result(release.folder / f"{name}.zarr")
    assert_same_movie(result, release, name, 1e-5)
    assert result.finished == (name in FINISHED)
    assert result.geometry == release.scan.geometry
    assert result.settings.items() >= release.settings[name].items()
    assert result.history == release.history[name]


@pytest.mark.parametrize("name", FINISHED)
def test_the_call_that_made_a_result_leaves_it_as_it_is(release, name):
    path = release.folder / f"{name}.zarr"
    result = rp.reconstruct(release.scan, path, progress=False, **release.calls[name])
    assert_same_movie(result, release, name, 1e-5)
    assert result.history == release.history[name]


def test_the_killed_job_continues_to_the_uninterrupted_answer(release):
    path, begun = release.folder / "unfinished.zarr", release.history["unfinished"]
    result = rp.reconstruct(release.scan, path, progress=False, **release.calls["unfinished"])
    assert result.finished and result.history[: len(begun)] == begun
    assert_same_movie(result, release, "uninterrupted", 1e-4)
    np.testing.assert_allclose(
        [entry["residual"] for entry in result.history],
        [entry["residual"] for entry in release.history["uninterrupted"]],
        rtol=1e-3,
    )


@pytest.mark.parametrize("release", ["b88cd13"], indirect=True)
@pytest.mark.parametrize("name", ["slabs", "paths"])
def test_a_long_scan_opens_and_its_killed_job_continues(release, name):
    folder, expected = release.folder, np.load(release.folder / f"{name}.npy")
    scan, whole = rp.load_scan(folder / f"{name}-scan.zarr"), rp.open_result(folder / f"{name}-whole.zarr")
    np.testing.assert_allclose(frames(whole, whole.times[::16]), expected, atol=1e-7)
    assert rp.compare(whole, folder / f"{name}.ome.zarr", progress=False)["psnr"] > 40
    with pytest.warns(rp.InputWarning, match="unfinished"):
        rp.open_result(folder / f"{name}.zarr")
    result = rp.reconstruct(scan, folder / f"{name}.zarr", **JOBS[name].options)
    assert result.finished
    assert relative_error(frames(result, whole.times[::16]), expected) < 0.02  # today's iterations differ
