import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.numpy import save_file
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

from redpsm3d.errors import InputError
from redpsm3d.priors import Block, Step, denoiser_identity, load_denoiser, load_movie_denoiser, tv, uses_torch
from redpsm3d.priors.image import ImageDenoiser
from redpsm3d.priors.patch import PatchDenoiser
from redpsm3d.priors.weights import FORMAT, SHIPPED, SHIPPED_PAIR, Architecture, read_weights
from redpsm3d.training.fit import random_weights

NAMES = ("patch", "image", "tv", "tv-st")


def ball(shape, frames=1, sigma=0.0):
    axes = np.meshgrid(*[(np.arange(n) - n / 2 + 0.5) / max(shape) for n in shape], indexing="ij")
    radius = np.sqrt(sum(axis**2 for axis in axes))
    clean = np.stack([np.clip((0.3 + 0.002 * t - radius) * max(shape), 0, 1) for t in range(frames)])
    return (clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)).astype(np.float32)


def denoise(denoiser, frames, sigma=0.1, iteration=0, seed=0, tile=(999, 999, 999)):
    shape = frames.shape[1:]
    step = Step(sigma, iteration, seed, shape)
    out = np.empty_like(frames)
    for corner in product(*[range(0, n, edge) for n, edge in zip(shape, tile, strict=True)]):
        low, high = np.array(corner), np.minimum(np.add(corner, tile), shape)
        first, last = np.maximum(low - denoiser.halo(step), 0), high + denoiser.halo(step)
        data = frames[(slice(None), *map(slice, first, last))].copy()
        data.flags.writeable = False
        answer = denoiser(Block(data, tuple(first), tuple(map(slice, low - first, high - first))), step)
        assert answer.dtype == np.float32
        out[(slice(None), *map(slice, low, high))] = answer
    return out


def rms(difference):
    return np.sqrt(np.mean(np.square(difference, dtype=np.float64)))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("shape", [(1, 48, 48), (2, 48, 48), (24, 24, 24)])
def test_noise_falls_by_more_than_half(name, shape):
    clean, noisy = ball(shape, 2), ball(shape, 2, 0.1)
    assert rms(denoise(load_denoiser(name), noisy, iteration=1) - clean) < 0.045


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=12)
@given(
    shape=st.tuples(st.sampled_from([1, 2, 9, 20]), st.integers(1, 44), st.integers(1, 44)),
    tile=st.tuples(st.integers(9, 20), st.integers(13, 22), st.integers(13, 22)),
    iteration=st.integers(0, 99),
    grids=st.integers(1, 4),
)
def test_tiling_changes_nothing(name, shape, tile, iteration, grids):
    denoiser, noisy = load_denoiser(name, grids=grids, float32=True), ball(shape, 2, 0.1)
    whole = denoise(denoiser, noisy, iteration=iteration)
    np.testing.assert_allclose(denoise(denoiser, noisy, iteration=iteration, tile=tile), whole, atol=2e-5)


@pytest.mark.parametrize("name", NAMES)
def test_tiling_changes_nothing_at_the_default_precision(name):
    denoiser, noisy = load_denoiser(name), ball((1, 70, 70), 2, 0.1)
    assert rms(denoise(denoiser, noisy, tile=(1, 23, 34)) - denoise(denoiser, noisy)) < 2e-5


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=8)
@given(exponent=st.floats(-6, 6), offset=st.floats(-20, 20))
def test_any_scale_and_offset(name, exponent, offset):
    denoiser, noisy, scale = load_denoiser(name), ball((1, 32, 32), 2, 0.1), 10**exponent
    moved = denoise(denoiser, (noisy + np.float32(offset)) * np.float32(scale), 0.1 * scale)
    assert rms(moved / scale - offset - denoise(denoiser, noisy)) < 1e-3


@pytest.mark.parametrize("name", NAMES)
def test_no_noise_and_no_signal(name):
    denoiser, noisy = load_denoiser(name), ball((3, 20, 20), 2, 0.1)
    np.testing.assert_array_equal(denoise(denoiser, noisy, sigma=0.0), noisy)
    np.testing.assert_allclose(denoise(denoiser, noisy, sigma=1e-7), noisy, atol=1e-5)
    np.testing.assert_allclose(denoise(denoiser, np.zeros_like(noisy)), 0, atol=1e-6)


def test_skipping_flat_patches_makes_no_jump():
    pattern = ball((1, 16, 16), sigma=0.3)[0]
    amplitudes = np.linspace(0, 0.2, 400, dtype=np.float32)[:, None, None, None]
    answers = denoise(load_denoiser("patch", float32=True), amplitudes * pattern)
    jumps = np.abs(np.diff(answers, axis=0)).max()
    assert jumps < 2 * np.abs(pattern).max() * amplitudes[1].item()


def test_planes_take_turns_and_the_grid_moves():
    denoiser = load_denoiser("patch")
    halos = lambda shape: {denoiser.halo(Step(1, iteration, 0, shape)) for iteration in range(3)}  # noqa: E731
    assert halos((8, 30, 30)) == {(0, 7, 7), (7, 0, 7), (7, 7, 0)}
    assert halos((2, 30, 30)) == {(0, 7, 7)}
    noisy = ball((1, 24, 24), sigma=0.1)
    assert not np.array_equal(denoise(denoiser, noisy), denoise(denoiser, noisy, iteration=1))
    assert not np.array_equal(denoise(denoiser, noisy), denoise(denoiser, noisy, seed=1))


class InPyTorch(PatchDenoiser):
    needs_torch = True


@settings(max_examples=12)
@given(
    depth=st.integers(2, 5),
    width=st.integers(1, 20),
    predict=st.sampled_from(["residual", "direct"]),
    iteration=st.integers(0, 9),
    grids=st.integers(1, 3),
)
def test_the_kernel_is_the_pytorch_network(depth, width, predict, iteration, grids):
    weights, random = (
        random_weights(Architecture("patch", depth, width, 2, predict), 0),
        np.random.default_rng(1),
    )
    tensors = {
        name: random.normal(0, 0.15, t.shape).astype(np.float32) for name, t in weights.tensors.items()
    }
    noisy = ball((9, 20, 23), 2, 0.1) * np.linspace(0, 1, 23, dtype=np.float32) ** 3  # from flat to textured
    ours, theirs = (
        denoise(
            kind(replace(weights, tensors=tensors), grids=grids, float32=True), noisy, iteration=iteration
        )
        for kind in (PatchDenoiser, InPyTorch)
    )
    np.testing.assert_allclose(ours, theirs, atol=2e-5)
    assert rms(ours - noisy) > 1e-3


@pytest.mark.parametrize("sigma", [0.1, 0.01])
def test_the_kernel_is_the_shipped_pytorch_network(sigma):
    noisy, plain = ball((9, 40, 40), 1, sigma), InPyTorch(read_weights(SHIPPED["patch"]), float32=True)
    np.testing.assert_allclose(
        denoise(load_denoiser("patch"), noisy, sigma), denoise(plain, noisy, sigma), atol=1e-5
    )


def test_a_network_on_single_pixels_runs_in_pytorch():
    weights, noisy = random_weights(Architecture("patch", 3, 8, 1), 0), ball((9, 20, 20), sigma=0.1)
    exact = denoise(PatchDenoiser(weights, float32=True), noisy)
    assert rms(denoise(PatchDenoiser(weights), noisy, tile=(5, 9, 11)) - exact) < 1e-3 < rms(exact - noisy)


def test_large_blocks_are_taken_in_pieces_without_seams(monkeypatch):
    noisy = ball((1, 90, 90), 2, 0.1)
    image = ImageDenoiser(read_weights(SHIPPED["image"]), float32=True)
    denoisers = (image, load_denoiser("tv"), load_denoiser("tv-st"))
    expected = [denoise(denoiser, noisy) for denoiser in denoisers]
    image.window = 61
    monkeypatch.setattr(tv, "MAX_VOXELS", 2000)
    for denoiser, whole in zip(denoisers, expected, strict=True):
        np.testing.assert_allclose(denoise(denoiser, noisy), whole, atol=2e-5)


def test_tv_converges_to_scikit_images_answer():
    noisy = ball((1, 24, 24), sigma=0.1)
    ours = denoise(tv.TotalVariation(weight=1.0, iterations=500), noisy)
    reference = denoise_tv_chambolle(noisy[0, 0].astype(float), weight=0.1, eps=0, max_num_iter=3000)
    np.testing.assert_allclose(ours[0, 0], reference, atol=2e-3)


def test_only_tv_st_couples_frames():
    noisy = ball((1, 20, 20), 3, 0.1)
    for name in NAMES:
        denoiser = load_denoiser(name, float32=True)
        alone = np.allclose(denoise(denoiser, noisy)[:1], denoise(denoiser, noisy[:1]), atol=1e-5)
        assert alone != denoiser.couples_time == (name == "tv-st")


@pytest.mark.parametrize("name", ["patch", "image"])
def test_a_missing_halo_is_refused(name):
    block = Block(ball((1, 20, 20)), (0, 30, 30), (slice(0, 1), slice(0, 20), slice(0, 20)))
    with pytest.raises(ValueError, match="halo"):
        load_denoiser(name)(block, Step(0.1, 0, 0, (1, 99, 99)))


@pytest.mark.parametrize("name", ["patch", "image"])
def test_threads_share_one_denoiser_and_leave_the_users_setting(name):
    denoiser, noisy, before = load_denoiser(name), ball((8, 32, 32), sigma=0.1), torch.get_num_threads()
    assert denoiser is load_denoiser(name)

    def work(_):
        with denoiser.evaluator.one_thread():
            assert torch.get_num_threads() == 1
        return denoise(denoiser, noisy), torch.get_num_threads()

    torch.set_num_threads(3)
    try:
        with ThreadPoolExecutor(3) as pool:
            for answer, threads in pool.map(work, range(6)):
                np.testing.assert_array_equal(answer, work(0)[0])
                assert threads == torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)
    np.testing.assert_array_equal(denoise(pickle.loads(pickle.dumps(denoiser)), noisy), answer)


def test_planning_and_the_default_denoiser_import_no_torch():
    code = """
import sys
from redpsm3d.priors import *
for name in ("patch", "image", "tv", "tv-st"):
    denoiser = load_denoiser(name)
    denoiser.halo(Step(1, 0, 0, (9, 9, 9))), denoiser.working_bytes, denoiser_identity(name), uses_torch(name)
import numpy as np
block = Block(np.eye(9, dtype=np.float32)[None, None], (0, 0, 0), (slice(0, 1), slice(0, 9), slice(0, 9)))
load_denoiser("patch")(block, Step(1, 0, 0, (1, 9, 9)))
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    assert [uses_torch(spec) for spec in (*NAMES, "none", np.abs)] == [
        False,
        True,
        False,
        False,
        False,
        False,
    ]
    assert load_denoiser("none") is None


def test_a_function_gets_volumes_and_its_halo():
    def blur(volume, sigma):
        return ndimage.uniform_filter(volume, 3, output=volume) + sigma

    blur.halo = 1
    noisy = ball((10, 12, 14), 2, 0.1)
    expected = ndimage.uniform_filter(noisy, (1, 3, 3, 3)) + 0.1
    np.testing.assert_allclose(denoise(load_denoiser(blur), noisy, tile=(4, 5, 6)), expected, atol=1e-6)
    for function, factor in [
        (lambda volume: 2 * volume, 2),
        (lambda volume, gain=3: gain * volume, 3),
        (lambda volume, level: level * volume, 0.1),
        (lambda volume, *, sigma=5: sigma * volume, 0.1),
        (np.negative, -1),
    ]:
        np.testing.assert_allclose(denoise(load_denoiser(function), noisy), factor * noisy, atol=1e-6)


def test_bad_functions_are_named():
    def wide(volume):
        return volume

    wide.halo = (1, -2, 3)
    for function, message in [
        (lambda volume: volume[1:], "returned shape"),
        (lambda volume: None, "returned shape"),
        (lambda volume: volume * np.nan, "NaN"),
        (lambda a, b, c: a, r"must take \(volume, sigma\)"),
        (wide, "wide has halo"),
    ]:
        with pytest.raises(InputError, match=message):
            denoise(load_denoiser(function), ball((4, 4, 4)))


def test_identity_and_cache_follow_the_files_content(tmp_path):
    first, second = tmp_path / "a.safetensors", tmp_path / "b.safetensors"
    weights = random_weights(Architecture(depth=2, width=4), 0)
    first.write_bytes(weights.to_bytes())
    second.write_bytes(weights.to_bytes())
    assert denoiser_identity(first) == denoiser_identity(str(second))
    assert load_denoiser(second).weights.architecture.width == 4
    second.write_bytes(random_weights(Architecture(depth=2, width=5), 0).to_bytes())
    assert load_denoiser(second).weights.architecture.width == 5
    assert len({denoiser_identity(spec) for spec in (first, second, *NAMES, "none", ball, rms)}) == 9


def test_bad_weights_are_refused(tmp_path):
    weights, path = random_weights(Architecture(depth=2, width=4), 0), tmp_path / "w.safetensors"

    def refused(message):
        with pytest.raises(InputError, match=message):
            read_weights(path)

    with pytest.raises(InputError, match="neither a file nor one of"):
        load_denoiser("pach")
    path.write_bytes(pickle.dumps(weights.tensors))
    refused("pickles")
    path.write_bytes(weights.to_bytes()[:-9])
    refused("cannot be read")
    save_file(weights.tensors, path)
    refused("does not hold a redpsm3d denoiser")
    save_file(weights.tensors, path, {FORMAT: json.dumps({"version": 4})})
    refused("version 4.*Upgrade")
    save_file(weights.tensors, path, {FORMAT: json.dumps({"version": 1, "architecture": {"depth": 10**9}})})
    refused("not valid")
    path.write_bytes(replace(weights, architecture=Architecture(depth=3, width=4)).to_bytes())
    refused("do not fit")
    weights.tensors["layers.0.bias"][0] = np.nan
    path.write_bytes(weights.to_bytes())
    refused("NaN")


def test_shipped_weights_are_small():
    assert sum(path.stat().st_size for path in (*SHIPPED.values(), *SHIPPED_PAIR)) < 2_000_000


def test_half_of_the_pair_is_refused():
    with pytest.raises(InputError, match="one of a pair"):
        load_denoiser(SHIPPED_PAIR[1])


@pytest.mark.parametrize("iteration", [0, 1])
def test_the_pair_keeps_faint_resting_texture_and_a_sudden_change(iteration):
    random = np.random.default_rng(0)
    clean = np.repeat(0.06 * random.normal(size=(1, 1, 32, 32)), 30, axis=0)
    clean[15:, :, 8:20, 8:20] += 0.5
    noisy, step = (
        (clean + 0.1 * random.normal(size=clean.shape)).astype("f4"),
        Step(0.1, iteration, 0, (1, 32, 32), False, 30),
    )
    found = load_movie_denoiser("patch")(
        Block(noisy, (0, 0, 0), (slice(0, 1), slice(0, 32), slice(0, 32))), step
    )
    assert rms(found - clean) < 0.65 * rms(denoise(load_denoiser("patch"), noisy) - clean)
    assert (found[15] - found[14])[0, 10:18, 10:18].mean() == pytest.approx(0.5, abs=0.06)
