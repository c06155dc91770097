"""Noisy examples, drawn at random from clean slices."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

SIGMA_RANGE = (0.005, 0.25)
"""Noise levels trained for, as shares of the object's range of values."""
CORRELATED_SHARE = 0.25


@dataclass(frozen=True)
class Examples:
    """``(example, y, x)``, in units of each example's noise level."""

    noisy: NDArray[np.float32]
    noise: NDArray[np.float32]
    sigma: NDArray[np.float32]
    """``(example, 1, 1)``."""


def draw_examples(
    slices: NDArray[np.float32], count: int, size: int, random: np.random.Generator
) -> Examples:
    """Crop, flip and negate ``slices`` at random, and add noise."""
    windows = sliding_window_view(slices, (size, size), axis=(1, 2))
    clean = windows[tuple(random.integers(0, extent, count) for extent in windows.shape[:3])]
    noise = random.standard_normal(clean.shape, np.float32)
    correlated = round(count * CORRELATED_SHARE)
    noise[:correlated] = _streaky_noise(correlated, size, random)
    low, high = np.log(SIGMA_RANGE)
    sigma = np.exp(random.uniform(low, high, (count, 1, 1))).astype(np.float32)
    noisy = clean * (random.choice(np.array([-1, 1], np.float32), sigma.shape) / sigma) + noise
    pair = np.stack([noisy, noise])
    for axis in (2, 3):
        chosen = random.random(count) < 0.5
        pair[:, chosen] = np.flip(pair[:, chosen], axis)
    pair[:, ::2] = pair[:, ::2].swapaxes(2, 3).copy()
    return Examples(pair[0], pair[1], sigma)


def _streaky_noise(count: int, size: int, random: np.random.Generator) -> NDArray[np.float32]:
    """Noise smeared a little along a row, a column or a diagonal, as a reconstruction's error is."""
    white = random.standard_normal((count, size + 2, size + 2), np.float32)
    noise = white[:, 1:-1, 1:-1].copy()
    shares = (0.3 * random.random((4, count, 1, 1)) ** 3).astype(np.float32)
    for share, (y, x) in zip(shares, ((0, 1), (1, 0), (0, 0), (0, 2)), strict=True):
        ahead, behind = white[:, y : y + size, x : x + size], white[:, 2 - y :, 2 - x :][:, :size, :size]
        noise += share * (ahead + behind)
    # Smearing moves power to the low frequencies; this keeps theirs within reach of the stated level.
    return noise / np.sqrt((1 + 2 * shares.sum(0)) * np.sqrt(1 + 2 * (shares**2).sum(0)))
