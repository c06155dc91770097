"""The part of wide, smooth rings that lies on both sides of the axis, found in the reconstructed slice.

In the projections it looks like the sample's own profile. In the slice it lifts or lowers the sample's main material
all round a circle, whereas pores and grains take up only part of one. No more is removed than the lopsided part makes
likely, so a slice without rings is left alone.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, linalg, ndimage

from redpsm3d_kernels.protocol import Doubles

from .frames import Image

DIRECTIONS, _RADII = 320, 160  # at most
# Set on simulated rings in five scenes. Half or twice any one changes their loss by about 0.1 dB.
_CELL = 8.0  # radii along a circle over which the main material's value is correlated
_UNEVEN, _CUPPED = (
    0.02,
    0.04,
)  # by how much it may really vary from circle to circle, and over the whole slice
_NEAR, _ANYWHERE = (
    1.2,
    1.0,
)  # the variance of these rings, over that of the lopsided ones nearby and in the whole row
_WIDTHS = (2, 6, 16)  # of rings, in columns


@dataclass(frozen=True)
class Polar:
    """A coarse grid over a turn's directions and a row's columns."""

    directions: int
    columns: int

    @property
    def binning(self) -> int:
        return -(-self.columns // (2 * _RADII))

    @property
    def bins(self) -> int:
        return self.columns // self.binning

    def binned(self, image: Image) -> Image:
        return image[..., : self.bins * self.binning].reshape(*image.shape[:-1], self.bins, -1).mean(axis=-1)


@lru_cache(maxsize=2)
def _reconstruction(directions: int, radii: int) -> Image:
    """``(harmonic, distance of the ray, radius)``: FBP, which along a circle is a convolution."""
    fine, count = 4 * directions, 2 * radii
    lag = np.abs(np.arange(-count, 2 * count)[:, None] - np.arange(count))
    taps = np.where(lag % 2, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0.25 * (lag == 0))
    ramp = taps[count : 2 * count].copy()
    ramp[0] += taps[:count].sum(axis=0)  # a covered edge goes on
    ramp[-1] += taps[2 * count :].sum(axis=0)
    ramp = ndimage.gaussian_filter1d(ramp, 0.8).astype(np.float32)
    places = (np.arange(radii)[:, None] + 0.5) * np.cos(2 * np.pi * np.arange(fine) / fine) + radii - 0.5
    kernel = np.empty((directions // 2 + 1, count, radii), np.float32)
    for radius, place in enumerate(places):
        shares = np.maximum(1 - np.abs(place[:, None] - np.arange(count)), 0).astype(np.float32)
        kernel[..., radius] = fft.rfft(shares, axis=0)[: len(kernel)].real * (np.pi / fine)
    return ramp @ kernel


def _circles(sinograms: Image, polar: Polar, center: float, focal_length: float) -> Image:
    """``(direction, group, radius)``"""
    middle = (center + 0.5) / polar.binning - 0.5
    radii = int(min(middle + 0.5, polar.bins - 0.5 - middle))
    first, share = divmod(middle - radii + 0.5, 1)
    lines = sum(
        np.take(sinograms, int(first) + step + np.arange(2 * radii), axis=2, mode="clip") * np.float32(weight)
        for step, weight in enumerate((1 - share, share))
    )
    harmonics = fft.rfft(lines, axis=1).transpose(1, 0, 2)
    fan = np.arctan((np.arange(-radii, radii) + 0.5) * polar.binning / focal_length)
    harmonics = harmonics * np.exp(1j * np.arange(len(harmonics))[:, None, None] * fan).astype(np.complex64)
    kernel = _reconstruction(polar.directions, radii)
    real, imaginary = (np.ascontiguousarray(part) @ kernel for part in (harmonics.real, harmonics.imag))
    return fft.irfft(real + 1j * imaginary, polar.directions, axis=0)


def _main_level(circles: Image) -> tuple[Doubles, Doubles, float]:
    """For each radius, the main material's excess and the variance of that; and its value overall."""
    values = circles.reshape(-1, circles.shape[2])
    radii, top = np.arange(values.shape[1]) + 0.5, float(np.quantile(values[::7], 0.99))
    counts, edges = np.histogram(
        values, 40, (0.3 * top, 1.1 * top), weights=np.broadcast_to(radii, values.shape)
    )
    counts = ndimage.gaussian_filter1d(counts, 1)
    peak = int(np.argmax(counts))
    level = float(edges[peak : peak + 2].mean())
    below = np.flatnonzero(counts < 0.6 * counts[peak])
    width = 0.7 * max(np.abs(below - peak).min(initial=10), 1) * (edges[1] - edges[0])
    levels = np.full(len(radii), level, np.float32)
    for _ in range(6):
        weights = np.exp(-0.5 * np.minimum((values - levels) / np.float32(width), 9).clip(-9) ** 2)
        levels = (weights * values).sum(axis=0) / weights.sum(axis=0)
    cells = weights.mean(axis=0) * radii / _CELL
    return levels - level, width**2 / (cells + 1e-9) + (_UNEVEN * level) ** 2, level


def level_stripes(
    sinograms: Image, polar: Polar, center: float, focal_length: float, found: Image
) -> Doubles:
    """What to add to the stripes ``found`` in a row, from its ``(group, direction, bin)``."""
    columns = np.arange(polar.columns)
    sizes = ndimage.gaussian_filter1d((found - np.interp(2 * center - columns, columns, found)) ** 2 / 4, 6)
    circles = _circles(sinograms - polar.binned(found), polar, center, focal_length)
    if np.quantile(circles[::7], 0.99) < 1.5 * -np.quantile(circles[::7], 0.01) + 1e-30:  # air
        return np.zeros(polar.columns)
    excess, variances, level = _main_level(circles)
    radii, own = len(excess), np.abs(columns - center) / polar.binning
    places, kernel = np.arange(radii) + 0.5, _reconstruction(polar.directions, radii)[0].astype(np.float64)
    rings = (kernel[radii:] + kernel[radii - 1 :: -1]).T  # from a symmetric stripe to the slice
    right = columns >= center
    size = np.sqrt(np.interp(places, own[right], _NEAR * sizes[right] + _ANYWHERE * sizes.mean()))
    apart = np.abs(places[:, None] - places)
    alike = sum(np.exp(-0.5 * (apart * polar.binning / width) ** 2) for width in _WIDTHS) / len(_WIDTHS)
    seen = (size[:, None] * alike * size) @ rings.T
    # The material may really change from the middle outwards, as beam hardening makes it seem to.
    covariance = rings @ seen + level**2 * (1 + _CUPPED**2 * np.exp(-0.5 * (2 * apart / radii) ** 2))
    doubts = variances + (ndimage.maximum_filter1d(np.abs(excess - np.median(excess)), 3)) ** 2
    for _ in range(4):
        weights = linalg.solve(covariance + np.diag(doubts), excess, assume_a="pos")
        doubts = variances + 1.5 * ndimage.maximum_filter1d(
            (doubts * weights) ** 2, 3
        )  # a circle of another material counts less
    return np.interp(own, places, seen @ weights)
