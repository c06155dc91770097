"""Runs of like frames, and telling rest from gradual change."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from long_scan import LOCAL, drainage

import redpsm3d as rp
from redpsm3d.priors import Block, Step, load_segment_denoiser
from redpsm3d.priors.patch import PatchDenoiser
from redpsm3d.priors.resting import motion_mask, spread_of_change
from redpsm3d.solver.local.window_denoising import covering
from redpsm3d.storage.tiling import corner_of, whole, widened, within
from redpsm3d_kernels import runs

Y, X = np.ogrid[:32, :64]


def disc(x, radius=5):
    return (radius + 0.5 - np.hypot(Y - 15, X - x)).clip(0, 1)


def noisy(frames, sigma=0.06):
    return (np.array(frames) + np.random.default_rng(0).normal(0, sigma, np.shape(frames))).astype("f4")


def denoised(frames, iteration=0, region=None):
    shape, denoiser = frames.shape[1:], load_segment_denoiser("patch")
    step, region = Step(0.1, iteration, 0, shape), region or whole(shape)
    wide = widened(region, denoiser.halo(step), shape)
    block = Block(frames[:, *wide], corner_of(wide), within(region, wide))
    return denoiser(block, step, np.ones(frames[0][region].shape, bool))


@given(frames=st.integers(1, 7), seed=st.integers(0, 99), price=st.floats(1, 60), weight=st.floats(0, 30))
def test_the_cuts_are_the_best_of_all(frames, seed, price, weight):
    patch = np.random.default_rng(seed).normal(size=(frames, 64)).cumsum(axis=0).astype("f4")
    patch.flags.writeable = False
    found = runs.Runs(np.empty((frames, 64), "f4"), np.empty(frames, "i4"), np.empty(2, "i4"))
    planes = runs.Planes(patch, np.zeros(1, int), 8 * np.arange(8), np.arange(8))
    runs.find(
        planes,
        (0, 0),
        np.ones((1, 1, 1), bool),
        np.float32(1),
        np.float32(price),
        np.float32(weight),
        found,
        runs.room_for(frames),
        np.empty(frames, int),
    )

    def cost(cuts):
        return sum(
            len(run) * (run.var(0).sum() + 64 * weight * run.mean(1).var()) + price * (1 + 2 / len(run))
            for run in np.split(patch, cuts)
        )

    every = (cuts for count in range(frames) for cuts in itertools.combinations(range(1, frames), count))
    cuts = found.lengths[: found.firsts[1]].cumsum()[:-1]
    assert cost(cuts) == pytest.approx(min(map(cost, every)), rel=1e-4)
    np.testing.assert_allclose(
        found.means[: len(cuts) + 1], [run.mean(0) for run in np.split(patch, cuts)], atol=1e-5
    )


def test_a_sudden_change_is_timed_within_a_frame_and_leaves_no_ghost_before_it():
    shares = [0] * 10 + [0.35] + [1] * 9
    clean = denoised(noisy([1 - share * disc(20) for share in shares])[:, None])[:, 0]
    np.testing.assert_allclose(1 - clean[:, disc(20, 3) == 1].mean(axis=1), shares, atol=0.1)
    assert np.abs(clean[:9] - 1).max() < 0.04
    assert not np.ptp(clean[:, :, 40:], axis=0).any()


def test_resting_patches_meet_the_network_once(monkeypatch):
    counts, apply = [], PatchDenoiser.on_stack
    monkeypatch.setattr(
        PatchDenoiser,
        "on_stack",
        lambda self, stack, levels: counts.append(len(stack)) or apply(self, stack, levels),
    )
    denoised(noisy([disc(20)] * 30)[:, None])
    assert len(counts) == 2 and max(counts) <= 5 * 9


@pytest.mark.parametrize("iteration", range(3))
def test_a_tile_gets_its_part_of_the_whole_in_every_plane(iteration):
    frames = noisy(np.random.default_rng(1).random((3, 13, 21, 19)).repeat(3, axis=0))
    region = np.s_[3:12, 0:5, 9:19]
    np.testing.assert_array_equal(
        denoised(frames, iteration, region), denoised(frames, iteration)[:, *region]
    )


@pytest.mark.parametrize("speed", [0.05, 0.3, 0.6])
def test_motion_is_unrest_but_a_filling_pore_and_noise_are_not(speed):
    frames = noisy([disc(7 + speed * t) + disc(48) * (t > 11) for t in range(30)])
    assert motion_mask([spread_of_change(frames, 0.1)]).tolist() == [[1, 0]]
    assert not motion_mask([spread_of_change(noisy(np.zeros((30, 32, 64))), 0.1)]).any()


@given(st.lists(st.booleans(), min_size=24, max_size=24))
def test_boxes_cover_the_marked_cells_once(marks):
    marked, count = np.reshape(marks, (2, 3, 4)), np.zeros((2, 3, 4))
    for box in covering(marked):
        count[box] += 1
    np.testing.assert_array_equal(count, marked)


def test_upright_planes_are_left_out_where_slices_are_unrelated():
    scan = drainage(8, 9)[0]
    shuffled = scan.projections + 0.5 * np.sin(
        np.arange(32) / 4 + np.random.default_rng(0).uniform(0, 7, (len(scan.times), 9, 1))
    )
    layered = scan.projections * (1 + 0.5 * np.sin(np.arange(9) / 1.5))[:, None]
    results = [
        rp.reconstruct(rp.Scan(views, scan.geometry, scan.times), **LOCAL)
        for views in (scan.projections, layered, shuffled)
    ]
    assert [result.settings["upright_planes"] for result in results] == [True, True, False]


def test_brief_motion_is_unrest_too():
    frames = noisy([disc(10 + np.clip(t - 8, 0, 2), 7) + disc(48) * (t > 11) for t in range(20)])
    assert motion_mask([spread_of_change(frames, 0.1)]).tolist() == [[1, 0]]
