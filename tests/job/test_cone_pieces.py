"""A cone beam is finished in slabs and windows of time, and a piece is a unit of work of its own."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from long_scan import LOCAL, cone_scan, in_the_store, movie, small_pieces

import redpsm3d as rp
from redpsm3d.geometry.rays import Rays
from redpsm3d.job import piece_task
from redpsm3d.job.admission import routed
from redpsm3d.job.partition import Resources
from redpsm3d.job.piece_task import PieceTask
from redpsm3d.model.pacing import Pacing
from redpsm3d.options import Options
from redpsm3d.solver.local.slabs import Slabs
from redpsm3d.storage import stores
from redpsm3d.tuning.selection import local_settings


def run(scan, path=None, **options):
    return rp.reconstruct(scan, path, **LOCAL | {"shifts": "off", "speed": "off", "steps": "off"} | options)


def size_of(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


@pytest.fixture(scope="module")
def windows():
    """Three windows of one slab, and their answer."""
    scan = cone_scan(6, 12, 22, 12)[0]
    with pytest.MonkeyPatch.context() as patch:
        small_pieces(patch, knots=8)
        return scan, run(scan)


@settings(max_examples=20)
@given(
    depth=st.integers(20, 60),
    thickness=st.integers(4, 30),
    distance=st.floats(30, 300),
    rise=st.floats(-8, 8),
    tilt=st.floats(0, 0.2),
)
def test_a_slab_has_every_ray_through_its_core_and_all_that_they_cross(
    depth, thickness, distance, rise, tilt
):
    vectors = rp.Geometry.cone(
        np.arange(7), (depth, 16), 2.0, source_to_axis=distance, source_to_detector=2 * distance
    )
    vectors = vectors.vectors.copy()
    vectors[:, 5] += rise * np.linspace(0.5, 1, 7)
    vectors[:, 8] += tilt
    geometry = rp.Geometry.from_vectors(vectors, (depth, 16), (depth, 16, 16))
    for slab in Slabs(Rays.of(geometry), geometry.volume_shape, slice(0, depth)).of(thickness):
        core, beyond = np.zeros(geometry.volume_shape), np.ones(geometry.volume_shape)
        core[slab.core], beyond[slab.wide] = 1, 0
        through = rp.project(core, geometry)
        through[:, slab.rows] = 0
        assert through.max() < 1e-3 and rp.project(beyond, geometry)[:, slab.rows].max() < 0.5


def test_the_slabs_of_a_cone_leave_no_seam(monkeypatch):
    scan, truth = cone_scan(64, 20, 8, 24)
    uncut = run(scan, iterations=6)
    small_pieces(monkeypatch)
    cut = run(scan, iterations=6)
    assert (uncut.settings["piece"][1], cut.settings["piece"][1]) == (64, 16)
    errors = [np.sqrt(np.mean((result.frame(5.5) - truth(5.5)) ** 2, axis=(1, 2))) for result in (cut, uncut)]
    assert np.all(errors[0] < 1.25 * errors[1]) and errors[0].mean() < 1.03 * errors[1].mean()
    assert cut.history[-1]["residual"] == pytest.approx(uncut.history[-1]["residual"], rel=0.1)


def test_a_cone_is_written_once(tmp_path):
    scan, before = cone_scan(32, 32, 8, 24)[0], stores.TRAFFIC.written
    run(scan, tmp_path / "r")
    assert stores.TRAFFIC.written - before < 1.1 * size_of(tmp_path) < 1.3 * 4 * 8 * 32**3


def test_finished_windows_are_not_solved_again(windows, tmp_path, monkeypatch):
    (scan, expected), solve, solved = windows, PieceTask._solve, []

    def counted(task, index, *rest):
        solved.append(index)
        if solved == [0, 1, 2]:
            raise KeyboardInterrupt
        return solve(task, index, *rest)

    small_pieces(monkeypatch, knots=8)
    monkeypatch.setattr(PieceTask, "_solve", counted)
    with pytest.raises(KeyboardInterrupt):
        run(scan, tmp_path / "r")
    next(tmp_path.glob("r/generations/*/pieces/1/tail/c*")).write_bytes(b"torn")
    result = run(scan, tmp_path / "r")
    assert solved == [0, 1, 2, 1, 2] and result.history == expected.history
    np.testing.assert_array_equal(movie(result, 30), movie(expected, 30))
    assert not list(tmp_path.glob("r/generations/*/pieces"))


@pytest.mark.parametrize("damaged", [False, True])
def test_a_piece_in_the_store_goes_on_from_its_last_iteration(windows, damaged, tmp_path, monkeypatch):
    (scan, expected), iterate, starts = windows, piece_task.solve_piece, []

    def interrupted(problem, state, *rest):
        starts.append(state.iteration)
        for step in iterate(problem, state, *rest):
            if len(starts) == 2 and step[0].iteration == 3:
                raise KeyboardInterrupt
            yield step

    small_pieces(monkeypatch, knots=8)
    in_the_store(monkeypatch)
    monkeypatch.setattr(piece_task, "solve_piece", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(scan, tmp_path / "r")
    if damaged:
        next(tmp_path.glob("r/generations/*/pieces/1/2-*/dual/c*")).unlink()
    result = run(scan, tmp_path / "r")
    assert starts == [0, 0, 0 if damaged else 2, 0] and result.history == expected.history
    np.testing.assert_array_equal(movie(result, 30), movie(expected, 30))


def test_windows_can_be_solved_in_any_order(windows, tmp_path, monkeypatch):
    (scan, expected), one = windows, PieceTask.run

    def backwards(task, index, *rest):
        for later in range(2, index, -1):
            one(task, later, *rest)
        return one(task, index, *rest)

    small_pieces(monkeypatch, knots=8)
    monkeypatch.setattr(PieceTask, "run", backwards)
    np.testing.assert_array_equal(movie(run(scan, tmp_path / "r"), 30), movie(expected, 30))


def test_a_cluster_has_more_units_of_work_than_slabs():
    geometry = rp.Geometry.parallel(np.arange(130 * 30) * np.pi / 30, (64, 64))
    scan, options = rp.Scan(np.broadcast_to(np.float32(0), geometry.projection_shape), geometry), Options()
    local = local_settings(options, Pacing.of(geometry, scan.times))
    chosen, plan = routed(scan, options, local, Resources(8 << 30, 8, 1, "cluster", False, hosts=8))
    assert chosen.piece == (72, 16) and plan.at_once == 8 and plan.solving.scratch_in_memory
