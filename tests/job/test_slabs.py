"""Long scans are finished a slab at a time."""

import errno

import numpy as np
import pytest
import tifffile
import zarr
from analytic import relative_error
from hypothesis import given
from hypothesis import strategies as st
from long_scan import LOCAL, drainage, filling, in_the_store, movie, scan_of, truth

import redpsm3d as rp
from redpsm3d.constants import TUNED
from redpsm3d.geometry.geometry import regrid_detector, regrid_volume
from redpsm3d.geometry.rays import Rays
from redpsm3d.job.forecast import forecast
from redpsm3d.job.piece_task import PieceTask
from redpsm3d.options import Options
from redpsm3d.solver.local.pieces import Pieces
from redpsm3d.solver.local.slabs import Slabs
from redpsm3d.storage import stores
from redpsm3d.storage.tiling import whole

ROWS = 44


def run(scan, path=None, **options):
    return rp.reconstruct(scan, path, **LOCAL | options)


@pytest.fixture(scope="module")
def scan():
    return drainage(8, ROWS)[0]


@pytest.fixture(scope="module")
def expected(scan):
    return run(scan)


def stopped(scan, path, monkeypatch, **options):
    """In the second slab."""
    solve = PieceTask.run

    def interrupt(task, slab, *rest):
        if slab:
            raise KeyboardInterrupt
        return solve(task, slab, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(PieceTask, "run", interrupt)
        run(scan, path, **options)


@given(
    knots=st.integers(1, 200),
    depth=st.integers(1, 90),
    parts=st.integers(1, 2),
    shape=st.tuples(st.integers(9, 60), st.integers(2, 30)),
)
def test_cores_cover_the_movie_once_and_fit_the_largest_piece(knots, depth, parts, shape):
    volume, rays = (depth, 4, 4), Rays.of(rp.Geometry.parallel([0.0, 1.0], (depth, 4)))
    slabs = Slabs(rays, volume, slice(0, depth)).of(shape[1])
    cut, count = (
        Pieces(min(shape[0], knots), knots, parts, slabs, whole(volume), volume),
        np.zeros((knots * parts, depth)),
    )
    for piece in cut:
        count[piece.core] += 1
        assert np.less_equal(count[piece.wide].shape, np.multiply(cut.largest, (parts, 1))).all()
    assert (count == 1).all()


@pytest.mark.parametrize("kind", ["plain", "upside down", "thick slices", "shifted"])
def test_slabs_leave_no_seam(kind, scan, monkeypatch):
    geometry = {
        "plain": scan.geometry,
        "upside down": regrid_detector(scan.geometry, (ROWS, 0), (ROWS, 32), (-1, 1)),
        "thick slices": regrid_volume(scan.geometry, (ROWS // 2, 32, 32), (2, 1, 1)),
        "shifted": regrid_detector(scan.geometry, (3, 0), (ROWS, 32)),
    }[kind]
    graded = rp.Scan(scan.projections * np.linspace(0.7, 1.3, ROWS)[:, None], geometry, scan.times)
    monkeypatch.setitem(vars(TUNED.local), "slab_slices", 11)
    cut = run(graded, iterations=6)
    monkeypatch.setitem(vars(TUNED.local), "slab_slices", 99)
    uncut = run(graded, iterations=6)
    assert cut.settings["piece"][1] < uncut.settings["piece"][1]
    assert np.abs((movie(cut) - movie(uncut)).mean(axis=(0, 2, 3))).max() < 0.01 * movie(uncut).mean()
    steps = [np.diff(movie(result), axis=1).std(axis=(0, 2, 3))[2:-2] for result in (cut, uncut)]
    assert steps[0].max() < 1.25 * steps[1].max()
    assert cut.history[-1]["residual"] == pytest.approx(uncut.history[-1]["residual"], rel=0.1)


def test_windows_of_time_leave_no_seam(monkeypatch):
    """Where nothing changes, the largest step from knot to knot is a small part of the error."""
    monkeypatch.setitem(vars(TUNED.local), "window_views", 0)
    fill = filling(3.3)
    result = run(scan_of(fill, 70, noise=0.1), iterations=None)
    frames = np.array([result.frame(knot + 0.5) for knot in range(10, 69)])
    steps = np.sqrt(np.mean(np.diff(frames, axis=0) ** 2, axis=(1, 2, 3)))
    assert steps.max() < 0.3 * np.sqrt(np.mean((frames - truth(fill, 9)) ** 2))


def test_finished_slices_are_final_and_can_be_reported_on(scan, expected, tmp_path, monkeypatch):
    path = tmp_path / "r"
    stopped(scan, path, monkeypatch)
    with pytest.warns(rp.InputWarning, match="only the first 15 slices"):
        early = rp.open_result(path)
    np.testing.assert_array_equal(movie(early)[:, :15], movie(expected)[:, :15])
    assert np.isnan(early.frame(1)[15:]).all() and np.isnan(early.frame(1, 30)).all() and not early.finished
    page = rp.report(early, scan=scan).read_text(encoding="utf-8")
    assert "first 15 of 44 slices" in page and "nan" not in page.split("base64")[0].lower()
    rp.export(early, tmp_path / "early.tif", times=[1.0])
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "early.tif"), early.frame(1, np.s_[:15]))

    solved, solve = [], PieceTask.run
    monkeypatch.setattr(
        PieceTask, "run", lambda task, slab, *rest: solved.append(slab) or solve(task, slab, *rest)
    )
    result = run(scan, path, workers=1)
    np.testing.assert_array_equal(movie(result), movie(expected))
    assert solved == [1, 2] and result.finished and result.history == expected.history
    assert run(scan, path).finished and solved == [1, 2]


def test_a_finished_result_stays_until_a_longer_run_is_whole(scan, expected, tmp_path, monkeypatch):
    short = movie(run(scan, tmp_path / "r", iterations=2))
    stopped(scan, tmp_path / "r", monkeypatch)
    with pytest.warns(rp.InputWarning, match="2 of 3 iterations"):
        np.testing.assert_array_equal(movie(rp.open_result(tmp_path / "r")), short)
    np.testing.assert_array_equal(movie(run(scan, tmp_path / "r")), movie(expected))
    assert len(list(tmp_path.glob("r/generations/*/"))) == 1


def test_an_unfinished_job_starts_again_for_more_iterations(scan, expected, tmp_path, monkeypatch):
    stopped(scan, tmp_path / "r", monkeypatch, iterations=2)
    np.testing.assert_array_equal(movie(run(scan, tmp_path / "r")), movie(expected))


def test_the_result_is_written_once_and_the_scan_is_not_copied(scan, expected, tmp_path):
    before = stores.TRAFFIC.written
    run(scan, tmp_path / "r")
    size = sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file())
    assert stores.TRAFFIC.written - before < 1.1 * size < 1.3 * 4 * 8 * ROWS * 32**2
    group = zarr.open_group(tmp_path / "r", mode="r")
    spatial = group[group.attrs["redpsm3d"]["generation"]]["spatial"]
    np.testing.assert_array_equal(spatial[0], expected.frame(0))


def test_a_piece_that_does_not_fit_is_solved_on_disk_alike(scan, expected, tmp_path, monkeypatch):
    in_the_store(monkeypatch)
    before = stores.TRAFFIC.written
    np.testing.assert_array_equal(movie(run(scan, tmp_path / "r")), movie(expected))
    assert stores.TRAFFIC.written - before > 5 * 4 * 8 * ROWS * 32**2
    assert len(list(tmp_path.glob("r/generations/*/"))) == 1 and not (tmp_path / "r" / "scratch").exists()


def test_each_process_takes_a_slab(scan, expected, tmp_path, monkeypatch):
    monkeypatch.setattr("redpsm3d.job.deployment.available_cores", lambda: 2)
    scan.save(tmp_path / "scan.zarr")
    monkeypatch.setattr(PieceTask, "run", None)  # here, but not in the workers
    result = run(rp.load_scan(tmp_path / "scan.zarr"), tmp_path / "r", scheduler="processes", memory="2GiB")
    assert relative_error(movie(result), movie(expected)) < 1e-3


@pytest.mark.parametrize("writes", [14, 16, 19, 23, 26, 32])
def test_a_full_disk_loses_nothing(scan, expected, tmp_path, monkeypatch, writes):
    allowed = iter(range(writes))

    def filling_up(path, mode):
        if mode == "wb" and next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space")
        return open(path, mode)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(stores, "open", filling_up, raising=False)
        run(scan, tmp_path / "r")
    result = run(scan, tmp_path / "r")
    np.testing.assert_array_equal(movie(result), movie(expected))
    assert result.history == expected.history


def test_a_tolerance_stops_each_piece(scan):
    result = run(scan, iterations=12, tolerance=0.02)
    assert result.finished and 1 < len(result.history) < 12


@pytest.mark.parametrize("shape", [(1, 1024), (64, 2016)])
@pytest.mark.parametrize("memory", ["700MiB", "2GiB", "16GiB"])
def test_the_budget_does_not_change_the_route(shape, memory):
    geometry = rp.Geometry.parallel(np.arange(60 * 100) * np.pi / 100, shape)
    scan = rp.Scan(np.broadcast_to(np.float32(0), geometry.projection_shape), geometry)
    assert "Fourier" in forecast(scan, Options(memory=memory))["Projector"]


def test_a_dry_run_names_the_model_that_is_then_chosen(tmp_path):
    scan = scan_of(filling(), 12, 40)
    lines = forecast(scan, Options(), tmp_path / "r", timed=True)
    assert (
        lines["Model"].startswith("rank 1,") and "seconds" in lines["Time"] and not list(tmp_path.iterdir())
    )
    assert rp.reconstruct(scan, progress=False).settings["rank"] == 1
