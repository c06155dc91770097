"""Time tiled like space: the banded operator, and jobs that use it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import zarr
from analytic import relative_error
from hypothesis import given
from hypothesis import strategies as st
from long_scan import (
    LOCAL,
    PORES,
    SCALE,
    SIZE,
    drainage,
    filling,
    movie,
    scan_of,
    stopped_in_the_store,
    truth,
)
from scipy import ndimage
from small import ball, frames, psnr

import redpsm3d as rp
from redpsm3d.job.admission import plan_for
from redpsm3d.job.partition import Resources
from redpsm3d.model.pacing import Pacing
from redpsm3d.model.temporal import TemporalBasis
from redpsm3d.options import Options
from redpsm3d.projector.operator import Partials
from redpsm3d.projector.projection import as_stored, forward, operator_in_memory
from redpsm3d.runtime.scheduling import ThreadRunner, local_threads
from redpsm3d.solver.local.model import LocalModel
from redpsm3d.storage.stores import MemoryStore
from redpsm3d.tuning.selection import local_settings


def run(scan, path=None, **options):
    return rp.reconstruct(scan, path, **LOCAL | options)


@given(
    knots=st.integers(1, 7),
    window=st.integers(1, 4),
    parts=st.integers(1, 2),
    in_order=st.booleans(),
    rows=st.sampled_from([1, 6]),
)
def test_windows_of_a_band_are_the_dense_operator_and_its_adjoint(knots, window, parts, in_order, rows):
    random = np.random.default_rng(knots)
    phases = (np.sort if in_order else np.array)(random.uniform(size=20))
    geometry = rp.Geometry.parallel(rp.golden_angles(20).repeat(parts), (rows, 10))
    weights = np.kron(TemporalBasis("local", knots)(phases), np.eye(parts))
    dense, model = (
        operator_in_memory(geometry, weights, 1, tile=(rows, 6, 10)),
        LocalModel.of(phases, np.ones(len(phases), bool), knots, knots, parts),
    )
    banded = replace(dense.with_weights(model.at_views, model.band), window=window * parts, batch=8)
    banded = replace(banded, blocks=replace(dense.blocks, box=(4, rows, 10)))
    volumes, views = (
        random.normal(size=shape).astype("f4") for shape in (banded.chunks.shape, dense.blocks.shape)
    )
    partials, back = Partials(MemoryStore(), "partials"), np.zeros_like(volumes)
    for index, chunk in enumerate(banded.chunks):
        tile = banded.tile(index)
        tile.forward(volumes[chunk].copy(), partials)
        back[chunk] = tile.back(tile.zeros(), as_stored(views))
    projected = np.concatenate([banded.sum_block(partials, index) for index in range(len(banded.blocks))])
    with local_threads(1) as runner:
        np.testing.assert_allclose(projected, forward(dense, runner, volumes), atol=1e-4)
    assert np.vdot(projected, views) == pytest.approx(np.vdot(volumes, back), rel=1e-3, abs=1e-2)


def test_sudden_filling_is_sharp_in_time_and_far_cleaner_than_fbp():
    scan, fill = drainage()
    result, times = run(scan, iterations=None), (2, 6, 9, 13)
    expected = frames(lambda time: truth(fill, time), times)
    usual = ndimage.gaussian_filter(
        frames(lambda time: rp.windowed_fbp(scan, time, window=49), times), (0, 0, 0.5, 0.5)
    )
    assert psnr(frames(result, times), expected) > psnr(usual, expected) + 5
    assert (result.settings["rank"], result.settings["iterations"]) == (16, 12)
    for (x, y, _), moment in zip(PORES, (4.3, 7.5, 10.9), strict=False):
        middle = np.s_[0, SIZE // 2 + y - 1 : SIZE // 2 + y + 1, SIZE // 2 + x - 1 : SIZE // 2 + x + 1]
        before, after = (result.frame(moment + lag, middle).mean() / (0.7 * SCALE) for lag in (-1, 1))
        assert before < 0.15 and after > 0.85


@pytest.mark.parametrize(
    ("denoiser", "half_turns", "rows", "tile"),
    [("patch", 50, 1, 17), ("patch", 14, 9, 11), ("tv-st", 16, 1, 7), ("none", 16, 1, 7)],
)
def test_windows_and_tiles_do_not_change_the_answer_and_workers_not_a_bit(denoiser, half_turns, rows, tile):
    whole, one, two = (
        movie(run(drainage(half_turns, rows)[0], denoiser=denoiser, **more), 40)
        for more in ({}, {"tile": tile, "workers": 1}, {"tile": tile, "workers": 3})
    )
    assert relative_error(one, whole) < 1e-4
    np.testing.assert_array_equal(one, two)


@pytest.mark.parametrize(
    "denoiser", ["patch", "image", "tv", "tv-st", lambda v: ndimage.gaussian_filter(v, 0.45)]
)
def test_every_denoiser_helps(denoiser):
    scan, fill = drainage()
    times = (2, 6, 9, 13)
    with_prior, without = (
        frames(run(scan, denoiser=name, iterations=5), times) for name in (denoiser, "none")
    )
    expected = frames(lambda time: truth(fill, time), times)
    assert psnr(with_prior, expected) > psnr(without, expected) + 1


@pytest.mark.parametrize("beam", ["cone", "fan"])
def test_divergent_beams(beam):
    scan, true = ball(20, 120, beam)
    times = scan.times[10::20]
    found, expected = frames(run(scan, iterations=8), times), frames(true, times)
    assert (
        psnr(found, expected)
        > psnr(frames(lambda time: rp.windowed_fbp(scan, time, window=24), times), expected) + 5
    )


def test_a_complex_scan_is_two_real_ones():
    real, other = drainage()[0], scan_of(filling(12, 3), seed=1)
    both = run(rp.Scan(real.projections + 1j * other.projections, real.geometry, real.times), tile=9)
    expected = movie(run(real, nonnegative="off")) + 1j * movie(run(other, nonnegative="off"))
    assert relative_error(movie(both), expected) < 0.03  # the parts share their noise and their unrest


def test_scale_and_the_order_of_views_are_free():
    scan = drainage()[0]
    order = np.random.default_rng(0).permutation(len(scan.times))
    geometry = rp.Geometry.parallel(scan.geometry.angles[order], (1, SIZE), 1e-3)
    other = run(rp.Scan(scan.projections[order] * 1e4, geometry, scan.times[order] * 60 + 1.7e9), tile=9)
    assert relative_error(movie(other) * 1e-7, movie(run(scan))) < 1e-3


def test_a_job_is_extended_stored_and_survives_repeated_tasks(tmp_path, monkeypatch, capsys):
    scan, path, once = drainage()[0], tmp_path / "r", ThreadRunner.map
    expected = run(scan, tile=12, iterations=9)
    monkeypatch.setattr(
        ThreadRunner, "map", lambda self, task, count: once(self, lambda i: task(i // 2), 2 * count)[1::2]
    )
    run(scan, path, tile=12, iterations=2)
    run(scan, path, tile=12, iterations=9, progress=True)
    assert "Time resolution: 0.5 turns, or 1" in capsys.readouterr().err
    result, group = rp.open_result(path), zarr.open_group(path, mode="r")
    np.testing.assert_array_equal(movie(result), movie(expected))
    spatial = group[group.attrs["redpsm3d"]["generation"]]["spatial"]
    assert spatial.shape[0] == 16
    place = group["phases"][100] * 16 - 0.5  # as docs/formats.md has it
    by_hand = np.tensordot((1 - abs(place - np.arange(16))).clip(0), spatial[:], 1)
    np.testing.assert_allclose(result.frame(scan.times[100]), by_hand, atol=1e-7)


def test_the_last_residual_is_that_of_the_answer():
    scan = drainage(8)[0]
    result = run(scan)
    predicted = np.concatenate(
        [rp.project(result.frame(t), scan.geometry[i]) for i, t in enumerate(scan.times)]
    )
    assert result.history[-1]["residual"] == pytest.approx(
        relative_error(predicted, scan.projections), rel=1e-3
    )


def test_sparse_views_get_more_iterations():
    geometry = rp.Geometry.parallel(np.arange(6 * 24) * np.pi / 24, (1, 96))
    result = run(rp.Scan(np.zeros(geometry.projection_shape), geometry), iterations=None, denoiser="none")
    assert result.settings["iterations"] == 28


def test_there_is_no_limit_of_256():
    assert run(scan_of(filling(), 300, 12), iterations=1, denoiser="tv").settings["rank"] == 300
    assert run(drainage()[0], rank=270, iterations=1, denoiser="none").settings["rank"] == 270


def test_a_task_needs_no_more_memory_for_a_longer_scan():
    def plan(half_turns):
        geometry = rp.Geometry.parallel(np.arange(half_turns * 100) * np.pi / 100, (64, 512))
        scan, options = (
            rp.Scan(np.broadcast_to(np.float32(0), geometry.projection_shape), geometry),
            Options(),
        )
        method = local_settings(options, Pacing.of(geometry, scan.times))
        return plan_for(scan, options, method, Resources(4 << 30, 2, 2, "threads", False)).host

    short, long = plan(80), plan(800)
    assert (short.tiles, short.window, short.workers) == (long.tiles, long.window, long.workers)


@pytest.mark.parametrize(
    "option", [{"motion": "on"}, {"prior_step": "single"}, {"rank": 3, "temporal_dim": 5}], ids=str
)
def test_options_of_a_global_basis_are_refused(option):
    with pytest.raises(rp.InputError, match=f"local basis does not go with this {list(option)[-1]}"):
        run(drainage()[0], **option)


@pytest.mark.parametrize(("views", "shape"), [(1, (1, 5)), (3, (2, 3)), (40, (1, 1))])
def test_degenerate_scans(views, shape):
    geometry = rp.Geometry.parallel(rp.golden_angles(views), shape)
    for value in (0, 1):
        result = run(rp.Scan(np.full(geometry.projection_shape, value), geometry), strength=None)
        assert np.isfinite(result.frame(0)).all() and result.frame(0).any() == value


def test_where_matter_moved_is_kept_for_the_next_iterations(tmp_path, monkeypatch):
    scan, run = ball(20, 300, "fan")[0], partial(rp.reconstruct, **LOCAL | {"iterations": 9}, rank=10)
    stopped_in_the_store(monkeypatch, 4, partial(run, scan, tmp_path / "r"))
    masks = tmp_path.glob("r/generations/*/pieces/0/**/unrest")
    assert any(zarr.open_array(mask, mode="r")[:].any() for mask in masks)
    np.testing.assert_array_equal(movie(run(scan, tmp_path / "r")), movie(run(scan)))
