"""How far the sample turns between the FBPs of the stage's turns, in each of some rings and sectors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles, Floats

from ..constants import TUNED
from ..scans.preparation.rotation import axis_in_voxels, wrapped
from .band import Window

_RINGS, _SECTORS = 3, 8  # the places that must agree; a sector overlaps its neighbours by half
_BEYOND_RIM = 0.03  # of the texture
_REACH = 0.05  # radians by which a place may differ from the rest
_SIGNIFICANT = 8  # variances of a slope: two deviations, with each place counted twice
_STRONG = 6.0  # times the usual slope: the most that an edge counts, lest one bright part outvote the rest
_DIRECTIONS = 512
_CHANCE = 35.0  # the correlation that noise does not reach, times the root of the voxels that are compared


def quantile(values: Doubles, share: float, weights: Doubles) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def scatter_of(values: Doubles, weights: Doubles) -> float:
    return quantile(np.abs(values - quantile(values, 0.5, weights)), 0.7, weights)


@dataclass(frozen=True)
class Reading:
    """Of some turns in a row: the share by which the stage seems too fast in each place, ring by ring."""

    excess: Doubles
    weights: Doubles
    depths: Doubles
    """From 0 at the rim to 1 at the axis."""

    @cached_property
    def _fit(self) -> tuple[Doubles, float]:
        """Robustly: a constant, a slope with the depth, and two waves around the axis. Also the scatter left."""
        twice = 4 * np.pi * np.arange(len(self.excess)) / _SECTORS
        basis = np.column_stack([np.ones_like(twice), self.depths, np.cos(twice), np.sin(twice)])
        left = self.excess - quantile(self.excess, 0.5, self.weights)
        for _ in range(3):
            trust = np.sqrt(self.weights / (1 + (left / (2 * scatter_of(left, self.weights) + 1e-12)) ** 2))
            fit = np.linalg.lstsq(basis * trust[:, None], self.excess * trust, rcond=None)[0]
            left = self.excess - basis @ fit
        return fit, scatter_of(left, self.weights)

    @property
    def shear(self) -> float:
        """The waves' amplitude, which a uniform strain makes."""
        return float(np.hypot(*self._fit[0][2:]))

    @property
    def slope(self) -> float:
        """Which a swirl makes, less what the scatter could."""
        fit, scatter = self._fit
        signal = fit[1] ** 2 * len(self.depths) * np.cov(self.depths, aweights=self.weights, bias=True)
        return float(fit[1] * max(1 - _SIGNIFICANT * scatter**2 / (signal + 1e-30), 0))


def _polar(frames: Floats, axis: Doubles, radii: Doubles) -> Floats:
    """``(frame, circle, direction)``: the slope around the axis, which rings and cupping do not have."""
    rings, directions = radii[:, None], np.arange(_DIRECTIONS) * 2 * np.pi / _DIRECTIONS
    places = [axis[0] + rings * np.sin(directions), axis[1] + rings * np.cos(directions)]
    polar = np.array(
        [ndimage.map_coordinates(ndimage.gaussian_filter(frame, 1.2), places, order=3) for frame in frames]
    )
    slopes = (np.roll(polar, -1, 2) - np.roll(polar, 1, 2)) / np.float32(np.sqrt(rings))
    return np.tanh(slopes / (_STRONG * np.median(np.abs(slopes)) + 1e-30))


def _correlations(earlier: NDArray[np.complexfloating], later: NDArray[np.complexfloating]) -> Doubles:
    """``(circle, rotation)``, from the circles' spectra, summed over the frames and slices."""
    return scipy.fft.irfft(np.einsum("tzck,tzck->ck", later, earlier.conj()), 4 * _DIRECTIONS)


def _peaks(correlations: Doubles, near: float, reach: float) -> tuple[Doubles, Doubles]:
    """For each row: the rotation in radians at which it is highest within ``reach`` of ``near``, and that height."""
    step = 2 * np.pi / correlations.shape[1]
    tried = round(near / step) + np.arange(-round(reach / step) - 1, round(reach / step) + 2)
    values = correlations[:, tried % correlations.shape[1]]
    best = 1 + values[:, 1:-1].argmax(axis=1)
    left, top, right = (values[np.arange(len(best)), best + k] for k in (-1, 0, 1))
    return (
        tried[best] + ((right - left) / np.maximum(2 * (2 * top - left - right), 1e-30)).clip(-1, 1)
    ) * step, top.clip(0)


def _rings(texture: Doubles, radii: Doubles, share: float) -> tuple[Doubles, Doubles]:
    """``(ring, circle)``: rings that split the outer ``share`` of the texture evenly. Also their depths."""
    own, bounds = texture / texture.sum(), np.linspace(0, share, _RINGS + 1)[:, None]
    beyond = 1 - np.cumsum(own)
    held = (np.minimum(beyond + own, bounds[1:]) - np.maximum(beyond, bounds[:-1])).clip(0)
    rim = np.interp(_BEYOND_RIM, (beyond + own / 2)[::-1], radii[::-1])
    return held / (own + 1e-30), 1 - held @ radii / held.sum(axis=1) / rim


def _of_turns(polar: Floats, radii: Doubles, full: float, width: int) -> Iterator[tuple[Reading, Reading]]:
    """Of the whole sample and of its outer half, if the frames share a texture. ``full`` is a turn, with its sign."""
    lag, most = len(polar) // 2, 2 * np.pi * TUNED.instrument.most_speed
    places = np.arange(_DIRECTIONS) / _DIRECTIONS - np.arange(_SECTORS)[:, None] / _SECTORS
    sectors = (np.sin(np.pi * places) ** 8).astype(np.float32)
    spectra = scipy.fft.rfft(polar)
    of_sectors = (scipy.fft.rfft(polar[:-lag] * each) for each in sectors / sectors.sum(axis=0))
    near = _correlations(spectra[:-1], spectra[1:])
    far = np.stack([_correlations(each, spectra[lag:]) for each in of_sectors], 1)
    texture = _peaks(near, 0, most)[1] + 1e-30

    def rough(circles: Doubles) -> float:
        return lag * float(_peaks(circles[None] @ near, 0, most)[0][0])

    def reading(share: float) -> Reading:
        rings, depths = _rings(texture, radii, share)
        summed = np.tensordot(rings, far, 1).reshape(_RINGS * _SECTORS, -1)
        angles, heights = _peaks(summed, rough(rings.sum(axis=0)), _REACH)
        return Reading(
            -angles / (lag * full), (heights + 1e-30) / np.sum(heights + 1e-30), depths.repeat(_SECTORS)
        )

    # Without texture the peaks are those of noise, and agree only because they are sought near one angle.
    itself = _correlations(spectra[lag:], spectra[lag:])[:, 0].sum()
    chance = min(_CHANCE / np.sqrt((len(polar) - lag) * polar.shape[1]) / width, 0.5)
    if _peaks(far.sum(axis=(0, 1))[None], rough(np.ones(len(radii))), _REACH)[1][0] > chance * itself:
        yield reading(1), reading(0.5)


def readings_of(window: Window, pivot: complex) -> tuple[list[tuple[Reading, Reading]], float]:
    """Of the window and of its halves. Also the voxels that the rim goes between the frames that are compared."""
    (depth, *plane), progress = window.geometry.volume_shape, window.turned
    turn = np.abs(progress) / (2 * np.pi) + 1e-4
    count = int(turn[-1] + 0.05)
    if count < 2 or np.mean(np.isclose(np.diff(progress), wrapped(np.diff(window.angles)))) < 0.9:
        return [], 0.0
    frames = window.fbp(window.operator(1.0 * (turn.astype(int)[:, None] == np.arange(count))), window.images)
    axis, radius = axis_in_voxels(window.geometry, pivot), min(plane) / 2 - 2
    radii, slices = (
        np.arange(0.15 * radius, radius, 2.0),
        np.linspace(depth / 4, 3 * depth / 4, 3).astype(int),
    )
    polar = np.stack([_polar(frames[:, z], axis, radii) for z in np.unique(slices)], axis=1)
    half, full = max(-(-count // 2), 2), np.copysign(2 * np.pi, progress[-1])
    spans = sorted({(0, count), (0, half), (count - half, count)})
    found = [pair for start, stop in spans for pair in _of_turns(polar[start:stop], radii, full, min(plane))]
    return found, count // 2 * np.pi * min(plane)
