from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redpsm3d.priors import Block, Step, load_movie_denoiser, patch
from redpsm3d.priors.patch import PatchDenoiser
from redpsm3d.priors.sparing import Sparing
from redpsm3d.priors.through_time import SpaceTime

SHAPE = (1, 24, 40)
STEP = Step(1.0, 0, 0, SHAPE, frame_count=24)


class InPyTorch(PatchDenoiser):
    needs_torch = True


def movie(noise, texture, seed=0):
    """Texture at rest on the left, and nothing on the right."""
    random = np.random.default_rng(seed)
    still = texture * random.normal(size=SHAPE) * (np.arange(SHAPE[2]) < 20)
    return np.float32(still + noise * random.normal(size=(24, *SHAPE))), still


def block(frames):
    return Block(frames, (0, 0, 0), tuple(map(slice, (0, 0, 0), SHAPE)))


def steadied(frames, pair=None):
    return (pair or load_movie_denoiser("patch")).through_time(block(frames), block(frames).core, STEP)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_steady_patches_do_not_depend_on_the_network_and_a_sudden_change_does():
    pair, frames = load_movie_denoiser("patch"), movie(0.3, 2)[0]
    weights = pair.time.weights
    halved = replace(weights, tensors={name: tensor / 2 for name, tensor in weights.tensors.items()})
    other = replace(pair, time=PatchDenoiser(halved))
    np.testing.assert_array_equal(steadied(frames), steadied(frames, other))
    frames[13:, :, 8:16, 8:16] += 3
    assert np.abs(steadied(frames) - steadied(frames, other)).max() > 0.1


@pytest.mark.parametrize("texture", [0, 0.5, 3])
def test_the_plain_answer_is_near_the_networks_own(monkeypatch, texture):
    frames, still = movie(0.4, texture)
    spared = steadied(frames)
    monkeypatch.setattr(patch, "sparing", lambda *_: Sparing(-1, 0))
    own = steadied(frames)
    assert 0 < rms(spared - own) < 0.2 and rms(spared - still) < rms(own - still) + 0.02


@settings(max_examples=8)
@given(noise=st.floats(0.3, 0.8), texture=st.floats(0, 2), iteration=st.integers(0, 5))
def test_the_kernel_spares_what_pytorch_does(noise, texture, iteration):
    pair, source, step = (
        load_movie_denoiser("patch"),
        block(movie(noise, texture)[0]),
        replace(STEP, iteration=iteration),
    )
    plain = SpaceTime(
        *(InPyTorch(one.weights, float32=True) for one in (pair.time, pair.space)), pair.space_level
    )
    np.testing.assert_allclose(pair(source, step), plain(source, step), atol=2e-4)
