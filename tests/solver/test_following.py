"""The prior that follows moving matter."""

from functools import cache

import numpy as np
import pytest
from analytic import relative_error
from hypothesis import given
from hypothesis import strategies as st
from long_scan import LOCAL, drainage, movie, stopped_in_the_store
from scipy import ndimage
from sliding_grains import GRAINS, sliding, sliding_scan
from small import frames, psnr

import redpsm3d as rp
from redpsm3d.job.admission import routed
from redpsm3d.job.partition import Resources
from redpsm3d.model.motion.registration import mesh_of
from redpsm3d.model.motion.warping import origins, sample, to_spline
from redpsm3d.model.pacing import Pacing
from redpsm3d.options import Options
from redpsm3d.solver.local import paths
from redpsm3d.solver.local.following import batches
from redpsm3d.solver.local.moving_blocks import blocks_to_trace
from redpsm3d.solver.sums import Sum
from redpsm3d.storage.arrays import ChunkedArray
from redpsm3d.storage.stores import MemoryStore
from redpsm3d.storage.tiling import hull, shape_of, whole
from redpsm3d.tuning.selection import local_settings


def run(scan, path=None, **options):
    return rp.reconstruct(scan, path, **LOCAL | {"iterations": 5} | options)


@cache
def followed(rows=1):
    return movie(run(sliding_scan(rows)))


def test_sliding_grains_are_sharper_along_their_paths():
    times = (3, 6, 9, 12)
    along, fixed = (
        psnr(frames(run(sliding_scan(), iterations=None, motion=motion), times), frames(sliding, times))
        for motion in ("auto", "off")
    )
    assert along > fixed + 1


def test_matter_that_rests_is_not_followed():
    along, fixed = (run(drainage()[0], motion=motion) for motion in ("auto", "off"))
    assert along.settings["follows_motion"] and not fixed.settings["follows_motion"]
    np.testing.assert_array_equal(movie(along), movie(fixed))


@given(seed=st.integers(0, 99), speed=st.floats(0.2, 3))
def test_pores_that_fill_are_not_traced_but_texture_that_slides_is(runner, seed, speed):
    random, knots = np.random.default_rng(seed), np.arange(16)[:, None, None, None]
    texture = ndimage.gaussian_filter(random.normal(size=(1, 64, 64)), 2, mode="wrap")
    pores, count = ndimage.label(texture > texture.std())
    filling = 20 * (pores > 0) * (knots - random.uniform(2, 13, count + 1)[pores]).clip(0, 1)
    moving = [ndimage.shift(60 * texture, (0, 0, speed * k), order=1, mode="grid-wrap") for k in range(16)]
    lattice = paths.Lattice(texture.shape, False, knots=16, window=16)
    for values, is_traced in ((filling, False), (np.array(moving), True)):
        stored = ChunkedArray(MemoryStore(), "frames", values.shape, values.shape)
        stored.write(whole(values.shape), (values + random.normal(0, 0.7, values.shape)).astype("f4"))
        found = blocks_to_trace(lattice, np.ones(lattice.cells.counts), Sum.of(stored), 1.0, runner)
        assert found == [is_traced]


@pytest.mark.parametrize(("rows", "tolerance"), [(1, 1e-4), (8, 1e-3)])
def test_tiles_and_workers_do_not_change_the_answer(rows, tolerance):
    """In a volume, rounding can tip a path's refinement."""
    assert relative_error(movie(run(sliding_scan(rows), tile=24, workers=2)), followed(rows)) < tolerance


def test_small_boxes_and_spans_of_time_do_not_change_the_answer(monkeypatch):
    expected = followed()
    monkeypatch.setattr(paths.Lattice, "most_held", lambda *_: 1000)
    assert relative_error(movie(run(sliding_scan())), expected) < 1e-4


def test_a_job_goes_on_along_the_stored_paths(tmp_path, monkeypatch):
    scan, path = sliding_scan(), tmp_path / "result.zarr"
    stopped_in_the_store(monkeypatch, 5, lambda: run(scan, path, iterations=7))
    assert list(path.glob("generations/*/pieces/0/**/paths"))
    np.testing.assert_array_equal(movie(run(scan, path, iterations=7)), movie(run(scan, iterations=7)))


def test_following_is_left_out_only_where_it_does_not_fit():
    angles = np.arange(4000) * np.pi / 100
    geometry = rp.Geometry.cone(angles, (96, 96), 2.0, source_to_axis=400, source_to_detector=800)
    scan, options = rp.Scan(np.broadcast_to(np.float32(0), geometry.projection_shape), geometry), Options()
    settings = local_settings(options, Pacing.of(geometry, scan.times))
    for mebibytes, follows in ((470, False), (800, True)):
        chosen, plan = routed(scan, options, settings, Resources(mebibytes << 20, 2, 2, "threads", False))
        assert chosen.follows == follows and plan.host.peak_bytes <= mebibytes << 20


@given(
    shape=st.tuples(st.sampled_from([1, 3, 70]), st.integers(8, 140), st.integers(8, 300)),
    upright=st.booleans(),
)
def test_blocks_fade_into_each_other_without_a_seam(shape, upright):
    lattice = paths.Lattice(
        (shape[0] if upright else min(shape[0], 3), *shape[1:]), upright, knots=2, window=2
    )
    stored = paths.Paths(lattice, ChunkedArray(MemoryStore(), "paths", *lattice.layout))
    for index in range(len(lattice.blocks)):
        stored.write(index, np.ones((2, 4, *mesh_of(lattice.traced(index)).shape), "f4"))
    np.testing.assert_allclose(
        stored.read(slice(0, 2), slice(1, 2), whole(lattice.blocks.shape[1:])), 1, atol=1e-5
    )


@given(
    shape=st.tuples(st.integers(1, 200), st.integers(8, 1500), st.integers(8, 1500)),
    upright=st.booleans(),
    seed=st.integers(0, 99),
)
def test_a_gpu_traces_each_wanted_block_once_among_its_like(shape, upright, seed):
    lattice = paths.Lattice(
        (shape[0] if upright else shape[0] % 9 + 1, *shape[1:]), upright, knots=30, window=20
    )
    wanted = np.random.default_rng(seed).random(len(lattice.blocks)) < min(0.7, 300 / len(lattice.blocks))
    found = batches(lattice, wanted.tolist())
    assert sorted(index for batch in found for index in batch) == np.flatnonzero(wanted).tolist()
    for batch in found:
        boxes = list(map(lattice.traced, batch))
        assert len(set(map(shape_of, boxes))) == len({lattice.blocks[index][0].start for index in batch}) == 1
        assert len(batch) * lattice.tracing_bytes <= 2 << 30 and np.prod(shape_of(hull(boxes))) <= 1 << 24


def test_a_wide_slab_is_traced_in_few_batches():
    lattice = paths.Lattice((20, 1024, 1024), True, knots=40, window=40)
    assert 10 * len(batches(lattice, [True] * len(lattice.blocks))) <= len(lattice.blocks)


@given(seed=st.integers(0, 99))
def test_a_voxel_is_traced_back_to_where_its_matter_was(seed):
    random = np.random.default_rng(seed)
    strain, shift = random.uniform(-0.1, 0.1, (3, 3)), random.uniform(-2, 2, (3, 1, 1, 1))
    nodes, found = np.ones((4, 8, 8, 8), "f4"), np.zeros((4, 8, 8, 8), "f4")
    nodes[:3] = np.tensordot(strain, 4 * np.indices((8, 8, 8)) - 14, 1) + shift
    origins(nodes[None], np.full(3, 4), np.full(3, 10), found[None])
    arrived = found[:3] + np.tensordot(strain, found[:3] - 14, 1) + shift
    np.testing.assert_allclose(arrived, np.indices((8, 8, 8)) + 10, atol=0.01)
    np.testing.assert_allclose(found[3], 1, atol=1e-5)


def test_sampling_is_that_of_a_cubic_spline():
    positions, found = np.random.default_rng(0).uniform(5, 70, (4, 99)).astype("f4"), np.empty((1, 99), "f4")
    positions[0] = 4.5
    sample(to_spline(GRAINS.astype("f4")[None, None], range(3)), positions[None], found[None])
    np.testing.assert_allclose(found[0], ndimage.map_coordinates(GRAINS, positions[:3]), atol=0.03)
