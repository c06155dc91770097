"""Matching views with the mirror images of their opposites."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from .frames import Image

_FEWEST_PAIRS, _SIGMAS = 16, 5.0


@dataclass(frozen=True, eq=False)
class Matches:
    """For each pair of views: the column that mirrors one onto the other, and how well (at most 1)."""

    centers: NDArray[np.float64]
    scores: NDArray[np.float64]
    chance: float
    """The score that noise alone could reach."""

    @property
    def quality(self) -> float:
        return float(np.median(self.scores))


def match_mirrored(first: Image, second: Image) -> Matches:
    """Match ``(pair, band, column)`` profiles by their edges, smoothing more where noise hides them."""
    columns = first.shape[2]
    blur = max(1.0, columns / 500)
    best = _match(first, second, blur)
    while best.quality < 0.8 and (blur := 2 * blur) <= columns / 40:
        smoother = _match(first, second, blur)
        if smoother.quality > best.quality + 0.1:
            best = smoother
    (width, centre), (other_width, other_centre) = _outline(first), _outline(second)
    reshaped = np.abs(width - other_width) > 2 + 0.01 * width
    if best.quality < 0.95 and reshaped.mean() >= 0.5:
        # The two edges of a sample that swells or shrinks disagree, and the match has chosen one of them.
        centers = (centre + other_centre) / 2
        scores = np.where(np.isnan(centers), 0, np.maximum(best.scores, best.chance))
        return Matches(np.nan_to_num(centers), scores, best.chance)
    if best.quality < best.chance and len(first) >= _FEWEST_PAIRS and (center := _in_a_sliver(first, second)):
        return Matches(np.full(len(first), center), np.full(len(first), best.chance), best.chance)
    return best


def _in_a_sliver(first: Image, second: Image) -> float | None:
    """An axis near the edge, which all pairs show together, by what differs between them.

    The outline and the rings are the same in each, and would outweigh the few columns that have a mirror image.
    """
    (pairs, _, columns), blur = first.shape, max(1.0, first.shape[2] / 500)
    a, b = (
        ndimage.gaussian_filter1d(p - p.mean(axis=0), blur, order=1, mode="nearest") for p in (first, second)
    )
    a, b = (p / (np.sqrt(np.mean(p**2, axis=(0, 1))) + 1e-3 * p.std() + 1e-30) for p in (a, b))
    sums = -fft.irfft((fft.rfft(a, 2 * columns) * fft.rfft(b, 2 * columns)).mean(axis=(0, 1)))[:-1]
    overlaps = columns - np.abs(np.arange(len(sums)) - columns + 1)
    sigmas = sums / np.sqrt(overlaps * 3 * blur / pairs)
    peak = 1 + int(np.argmax(sigmas[1:-1]))
    left, top, right = (sums / overlaps)[peak - 1 : peak + 2]
    if sigmas[peak] < _SIGMAS or top < 0.3 or overlaps[peak] > columns / 2:
        return None
    return float(peak + np.clip((right - left) / max(2 * (2 * top - left - right), 1e-12), -0.5, 0.5)) / 2


def _outline(profiles: Image) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The sample's width and centre of mass in each view; NaN unless it stands clear of both edges."""
    columns = profiles.shape[2]
    rim = max(2, columns // 50)
    widths, centres = np.full((2, len(profiles)), np.nan)
    for view, profile in enumerate(profiles.mean(axis=1, dtype=np.float64)):
        air = min(profile[:rim].mean(), profile[-rim:].mean())
        smooth = ndimage.uniform_filter1d(profile - air, 3, mode="nearest")
        threshold = max(0.05 * smooth.max(), 3 * float(np.median(np.abs(np.diff(profile, 2)))))
        inside = np.flatnonzero(smooth > threshold)
        if smooth.max() > max(2 * threshold, air) and rim <= inside[0] and inside[-1] < columns - rim:
            span = np.arange(inside[0] - rim, inside[-1] + rim + 1)
            if smooth[span].sum() > 0:
                widths[view], centres[view] = np.ptp(inside), np.average(span, weights=smooth[span])
    return widths, centres


def _match(first: Image, second: Image, blur: float) -> Matches:
    columns = first.shape[2]
    a, b = (ndimage.gaussian_filter1d(p, blur, axis=2, order=1, mode="nearest") for p in (first, second))
    size = fft.next_fast_len(2 * columns)

    def convolve(p: Image, q: Image) -> NDArray[np.float64]:
        """Entry k pairs column i with column k - i, which mirrors about k / 2."""
        return fft.irfft((fft.rfft(p, size) * fft.rfft(q, size)).sum(axis=1), size)[:, : 2 * columns - 1]

    energy = (a**2 + b**2).sum(axis=1, keepdims=True)
    shared = convolve(energy, np.ones_like(energy))
    # The small share of all the energy keeps a sliver of overlap from matching by chance.
    scores = -2 * convolve(a, b) / (shared + 0.03 * energy.sum(axis=2) + 1e-30)
    rim = max(2, columns // 20)
    common = rim + int(np.argmax(scores.mean(axis=0)[rim:-rim]))
    reach = max(3, columns // 4)
    low, high = max(rim, common - reach), min(2 * columns - 1 - rim, common + reach + 1)
    peak = low + np.argmax(scores[:, low:high], axis=1)
    left, top, right = (scores[np.arange(len(peak)), peak + step].astype(np.float64) for step in (-1, 0, 1))
    between = np.clip((right - left) / np.maximum(2 * (2 * top - left - right), 1e-12), -0.5, 0.5)
    independent = a[0].size / (3 * blur)
    chance = np.clip((3 if len(a) >= 8 else 4) / np.sqrt(independent), 0.5, 0.85)
    return Matches((peak + between) / 2, top, float(chance))
