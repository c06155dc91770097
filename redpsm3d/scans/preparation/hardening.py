"""Beam hardening: the polynomial of the line integrals that makes the sample's main material level.

This is the empirical cupping correction of Kachelrieß, Sourbelle and Kalender (Medical Physics 33, 2006). FBP is
linear, so one slice is reconstructed from each power, and the sum is fitted to be level in that material and 0 in the
air. No coefficient is negative, as a beam can only harden.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy import ndimage
from scipy.optimize import nnls

from redpsm3d_kernels.protocol import Doubles

from .frames import Filter, Image, Indices
from .rotation import Orbit

_POWERS = np.arange(1, 4)
_SIZE = 96  # pixels across the slice
_RIM = 2.2  # pixels of the detector beside any edge, which its blur darkens
_LEAST_SLOPE = 0.45  # of the curve at thin rays, over its mean. The rim that would show it is left out
_RIDGE = 3e-2  # on the third power, which a thin rim alone would have to settle


@dataclass(frozen=True, eq=False)
class Linearised(Filter):
    coefficients: tuple[float, ...]
    """From the constant up."""

    def read(self, indices: Indices, rows: range) -> Iterator[Image]:
        polynomial = np.array(self.coefficients[::-1], np.float32)
        return (np.polyval(polynomial, image) for image in self.frames.read(indices, rows))


@dataclass(frozen=True)
class Cupping:
    coefficients: tuple[float, ...]
    """From the first power up, which is 1."""
    size: float
    """How much darker the main material is in the middle than at the rim, as a share."""
    explained: float
    """The share of that material's smooth variation which the polynomial takes away."""


def _slices(lines: Doubles, angles: Doubles, orbit: Orbit, center: float) -> Doubles:
    """FBP of each power, in a fan beam or a parallel one."""
    reach, step = min(center + 0.5, lines.shape[1] - 0.5 - center), max(lines.shape[1] // (2 * _SIZE), 1)
    lines = lines[:, : lines.shape[1] // step * step].reshape(len(lines), -1, step).mean(axis=2)
    across = np.arange(lines.shape[1]) * step + (step - 1) / 2 - center
    lag = np.minimum(np.arange(2 * len(across)), np.arange(2 * len(across), 0, -1))
    ramp = scipy.fft.rfft(np.where(lag % 2, -1 / (np.pi * np.maximum(lag, 1)) ** 2, (lag == 0) / 4)).real
    ramp *= np.exp(-2 * (np.linspace(0, 1, len(ramp)) * max(2 * reach / step / _SIZE, 1)) ** 2)
    powers = lines[:, None] ** _POWERS[:, None] / np.hypot(1, across / orbit.focal_length)
    filtered = scipy.fft.irfft(scipy.fft.rfft(powers, 2 * len(across)) * ramp)[..., : len(across)]
    y, x = np.linspace(-reach, reach, _SIZE)[np.indices((_SIZE, _SIZE))]
    slices = np.zeros((len(_POWERS), _SIZE, _SIZE))
    for rows, cos, sin in zip(filtered, np.cos(angles), np.sin(angles), strict=True):
        zoom = 1 / (1 - (x * cos + y * sin) / orbit.focal_length)
        places = (
            (((y * cos - x * sin) * zoom - across[0]) / step).round().astype(int).clip(0, len(across) - 1)
        )
        slices += rows[:, places] * zoom**2
    return np.where(np.hypot(x, y) < reach * 0.98, slices / len(angles), np.nan)


def find_cupping(lines: Doubles, angles: Doubles, orbit: Orbit, center: float) -> Cupping | None:
    """From one row of views from all sides. None unless the sample is in view, and has a main material."""
    peak = float(np.quantile(lines, 0.99))
    if lines.shape[1] < 32 or peak <= 0 or np.median(np.abs(lines[:, [0, -1]]), axis=0).max() > 0.1 * peak:
        return None
    slices = _slices(lines / peak, angles, orbit, center)
    seen, slices, fit = np.isfinite(slices[0]), np.nan_to_num(slices), np.eye(len(_POWERS))[0]
    level = np.quantile(
        slices[0][slices[0] > 0], 0.5, weights=slices[0][slices[0] > 0], method="inverted_cdf"
    )
    slices /= level
    air = ndimage.binary_erosion(
        seen & ~ndimage.binary_fill_holes(ndimage.gaussian_filter(slices[0], 1) > 0.3), iterations=2
    )
    margin, least = math.ceil(_RIM * _SIZE / lines.shape[1]), _LEAST_SLOPE * fit
    for spread in (0.45, 0.3, 0.2, 0.15):
        image = np.tensordot(fit, slices, 1)
        matter = ndimage.binary_erosion(ndimage.binary_opening(image > 0.6), iterations=margin)
        matter &= np.abs(image - 1) < spread
        if matter.sum() < 0.02 * seen.sum():
            return None
        # Smoothed, or the fit would lower the contrast of the material's own texture.
        smooth = (
            ndimage.gaussian_filter(slices * matter, (0, 2.5, 2.5))[:, matter]
            / ndimage.gaussian_filter(1.0 * matter, 2.5)[matter]
        )
        terms = np.hstack([smooth, ndimage.gaussian_filter(slices * air, (0, 2.5, 2.5))[:, air] * 0.3])
        wanted = np.append(np.ones(matter.sum()), np.zeros(air.sum()))
        ridge = _RIDGE * len(wanted) ** 0.5 * (_POWERS > 2)
        fit = least + nnls(np.vstack([terms.T, ridge]), np.append(wanted - least @ terms, 0))[0]
    depth = ndimage.distance_transform_edt(
        ndimage.binary_fill_holes(ndimage.binary_closing(image > 0.3, iterations=3))
    )[matter]
    rim, middle = (
        np.median(smooth[0][part])
        for part in (depth <= np.quantile(depth, 0.15), depth >= np.quantile(depth, 0.85))
    )
    explained = 1 - np.var(fit @ smooth) / (np.var(smooth[0] / smooth[0].mean()) or 1)
    return Cupping(
        tuple((fit / fit[0] / peak ** (_POWERS - 1)).tolist()), float(1 - middle / rim), float(explained)
    )
