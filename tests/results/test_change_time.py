import json
import re

import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from long_scan import LOCAL, PORES, SIZE, drainage, filling, scan_of
from stored_results import stored_result
from written_movies import result_of

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.results.measures import pooling, slabs, steps
from redpsm3d.results.report import closeup

SHAPE, COUNT, VIEWS = (12, 20, 20), 8, 21
BALLS = [((4, 6, 6), 3.3), ((8, 13, 12), 4.8)]  # centre, moment
MASKS = [np.linalg.norm(np.indices(SHAPE).T - centre, axis=-1).T < 3 for centre, _ in BALLS]


def filled(shares):
    return 0.05 * (1 - sum(mask * (1 - share) for mask, share in zip(MASKS, shares, strict=True)))


def volumes(error=0.0):
    """Each is the mean over its half turn, were the balls to fill so much too late."""
    return np.array([filled([np.clip(k + 1 - at - error, 0, 1) for _, at in BALLS]) for k in range(COUNT)])


@pytest.fixture(scope="module")
def cone():
    """A scan, and a result whose frames have the balls fill 0.3 half turns too late."""
    times = (np.arange(COUNT * VIEWS) + 0.5) / VIEWS
    geometry = rp.Geometry.cone(
        np.pi * times, (16, 30), 2.0, source_to_axis=80, source_to_detector=160, volume_shape=SHAPE
    )
    stages = [rp.project(filled(shares), geometry) for shares in ((0, 0), (1, 0), (1, 1))]
    views = np.array(stages)[np.searchsorted([at for _, at in BALLS], times), np.arange(len(times))]
    views += np.random.default_rng(0).normal(0, 0.01, views.shape)
    return rp.Scan(views, geometry, times), result_of(volumes(0.3), VIEWS, geometry=geometry)


@given(st.floats(2, 6), st.sampled_from([-1, 1]))
def test_a_step_is_timed_between_frames_and_nothing_else_is_marked(moment, sign):
    shares = np.clip(np.arange(COUNT) + 1 - moment, 0, 1)
    movie = 0.05 + 0.03 * sign * np.multiply.outer(shares, MASKS[0][4:5])
    movie += np.random.default_rng(0).normal(0, 3e-4, movie.shape)
    np.testing.assert_allclose(
        result_of(movie).change_time(), np.where(MASKS[0][4:5], moment, np.nan), atol=0.03
    )


def test_a_change_that_is_undone_is_found():
    movie = np.full((30, 1, 20, 20), 0.05)
    movie[12:16, MASKS[0][4:5]] = 0.03
    assert np.abs(result_of(movie, noise=0.04).change_time((0, 6, 6)) - np.array([12, 16])).min() < 0.3


def test_noise_is_no_change_even_with_no_denoiser():
    result = rp.reconstruct(scan_of(filling(), noise=0.15), **LOCAL | {"denoiser": "none", "iterations": 1})
    assert np.isfinite(result.change_time()).mean() < 0.01


def test_a_reconstructed_drainage_is_timed_to_a_view():
    scan, (y, x) = drainage()[0], np.indices((SIZE, SIZE)) - (SIZE - 1) / 2
    found = rp.reconstruct(scan, **LOCAL | {"iterations": 6}).change_time(0, scan=scan)
    distances = [np.hypot(x - a, y - b) - radius for a, b, radius in PORES[:3]]
    for distance, moment in zip(distances, (4.3, 7.5, 10.9), strict=True):
        assert np.abs(found[distance < -1] - moment).mean() < 0.05
    assert np.isfinite(found[np.min(distances, axis=0) > 0.5]).mean() < 0.02


def test_the_projections_correct_the_frames(cone):
    scan, result = cone
    for given_scan, error in ((False, 0.3), (scan, 0)):
        found = result.change_time(scan=given_scan)
        np.testing.assert_array_equal(np.isfinite(found), MASKS[0] | MASKS[1])
        for mask, (_, moment) in zip(MASKS, BALLS, strict=True):
            np.testing.assert_allclose(found[mask], moment + error, atol=0.04)


@pytest.fixture(scope="module")
def noisy(cone):
    movie = volumes() + np.random.default_rng(1).normal(0, 0.006, (COUNT, *SHAPE))
    result = result_of(movie, VIEWS, geometry=cone[0].geometry)
    return result, result.change_time(scan=cone[0])


@settings(max_examples=6)
@given(st.integers(2, 9), st.integers(0, 12), st.integers(4, 19))
def test_times_do_not_depend_on_the_region(cone, noisy, z, y, x):
    region = np.s_[z, y : y + 5, x::-2]
    np.testing.assert_allclose(noisy[0].change_time(region, scan=cone[0]), noisy[1][region], atol=1e-4)


def test_times_do_not_depend_on_the_pieces(cone, noisy, monkeypatch):
    monkeypatch.setattr(slabs, "_SLAB", 5)
    monkeypatch.setattr(slabs, "_LARGEST_SLAB", 1)
    monkeypatch.setattr(steps, "_VALUES_AT_ONCE", 32 * 1000)
    monkeypatch.setattr(pooling, "_VOXELS_AT_ONCE", 700)
    np.testing.assert_allclose(noisy[0].change_time(scan=cone[0]), noisy[1], atol=1e-4)


def test_slices_to_come_have_no_times():
    result = result_of(volumes(), finished=False, slabs={"generation": "generations/1", "slices": 5})
    np.testing.assert_array_equal(
        np.isfinite(result.change_time()), MASKS[0] & (np.arange(12) < 5)[:, None, None]
    )
    assert np.isnan(result.change_time(8)).all()


def test_a_global_basis_and_a_complex_movie_are_timed_too(tmp_path):
    found = stored_result(tmp_path / "a", times=range(11), parts=2).change_time()
    assert np.isfinite(found).any() and np.nanmax(np.abs(found - 5)) < 0.1
    assert np.isnan(stored_result(tmp_path / "b", times=[3]).change_time()).all()


def test_the_recorded_scan_is_used_and_its_loss_is_told(cone, tmp_path):
    source = {"path": str(tmp_path / "scan.zarr"), "options": {}}
    result = result_of(volumes(0.3), VIEWS, geometry=cone[0].geometry, path=tmp_path / "r", source=source)
    with pytest.warns(rp.InputWarning, match="frames alone.*scan.zarr"):
        assert result.change_time(BALLS[0][0]) == pytest.approx(3.6, abs=0.04)
    cone[0].save(source["path"])
    assert main(["export", str(tmp_path / "r"), str(tmp_path / "a.tif"), "--quantity", "change_time"]) == 0
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert json.loads(file.imagej_metadata["Info"])["redpsm3d"]["timed_by"] == "projections"
        np.testing.assert_allclose(file.asarray(), result.change_time(), rtol=1e-6)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tif", "r", "scan.zarr"]


def test_an_export_in_whole_numbers_keeps_nan_and_large_times(tmp_path):
    result = result_of(volumes(), pause=(-1, 1.7e9))
    with pytest.warns(rp.InputWarning, match="counted from 1700000000"):
        path = rp.export(result, tmp_path / "a.zarr", quantity="change_time", dtype="uint16", region="2:")
    group = zarr.open_group(path, mode="r")
    header, numbers = group.attrs["redpsm3d"], group["0"][0]
    times = np.where(numbers, header["time_origin"] + header["offset"] + header["scale"] * numbers, np.nan)
    np.testing.assert_allclose(times, result.change_time(np.s_[2:]), rtol=0, atol=1e-4)
    assert set(np.unique(group["1"][:])) <= set(np.unique(numbers))


def test_the_report_gives_the_changed_volume_of_what_it_measured(tmp_path, monkeypatch):
    monkeypatch.setattr(closeup, "_TIMED_VALUES", COUNT * 9 * 400)
    result = result_of(volumes() + np.random.default_rng(0).normal(0, 0.02, SHAPE), voxel=2.0)
    page = rp.report(result, tmp_path / "a.html", at=(4, 6, 6)).read_text(encoding="utf-8")
    assert re.search(rf"4:5,0:20,0:20</code>.*\s{8 * MASKS[0][4].sum()} mm³ changed", page, re.DOTALL)
    assert 'alt="Changed volume against time"' in page and "frames alone" in page
    assert 'id="still"' in page and 'id="strain"' not in page


def test_bad_requests_are_refused(cone, tmp_path):
    result = cone[1]
    for call, message in [
        (lambda: result.change_time(scan=drainage()[0]), "not the scan"),
        (lambda: result.change_time(scan=True), "Scan or its path"),
        (lambda: result.change_time(memory="100MiB"), "needs at least"),
        (lambda: result.change_time(12), "within"),
        (lambda: rp.export(result, tmp_path / "a.gif", quantity="change_time"), "not a movie"),
        (lambda: rp.export(result, tmp_path / "a.tif", quantity="change_time", frames=3), "Leave out"),
        (lambda: rp.export(result, tmp_path / "a.tif", scan=cone[0]), "for the quantity change_time"),
    ]:
        with pytest.raises(rp.InputError, match=message):
            call()
    assert not list(tmp_path.iterdir())


def test_a_faint_change_is_found_by_its_whole_extent():
    distance = np.hypot(*np.indices((64, 64)) - 30)
    frames = np.float32([1 + 0.2 * (distance[None] < 9) * (k > 7) for k in range(16)])
    frames[:, 0, 5, 50] += 0.2 * (np.arange(16) > 7)  # as faint, in a single voxel
    when = result_of(frames, 50, noise=8.0).change_time()[0]
    assert np.isfinite(when[distance < 7]).all() and np.isnan(when[distance >= 9]).all()
