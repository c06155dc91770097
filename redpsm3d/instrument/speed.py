"""A stage that turns a little faster or more slowly than its angles say.

The sample then seems to turn as a whole, so the FBP of each turn is a rotated copy of the one before. A sample that
flows turns by different angles in different places, and is left alone.
"""

from collections.abc import Iterable

import numpy as np
import scipy.fft
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles, Floats

from ..constants import TUNED
from ..geometry.geometry import Geometry
from ..scans.preparation.rotation import Orbit, with_angles, wrapped
from .band import Window

_RINGS, _SECTORS = 3, 4  # the places that must agree
_DIRECTIONS = 512
_CHANCE = 35.0  # the correlation that noise does not reach, times the root of the voxels that are compared


def turned(angles: Doubles) -> Doubles:
    """Since the first view, without the jumps back to the start of a tomogram."""
    steps = wrapped(np.diff(angles))
    return np.append(0, np.cumsum(np.where(np.abs(steps) < np.pi / 4, steps, np.median(steps))))


def with_speed(geometry: Geometry, orbit: Orbit, excess: float) -> Geometry:
    return with_angles(geometry, orbit, orbit.angles + excess * turned(orbit.angles))


def _polar(frames: Floats, axis: Doubles, radius: float) -> Floats:
    """``(frame, ring, direction)``: the slope around the axis, which rings and cupping do not have."""
    rings, directions = (
        np.arange(0.15 * radius, radius, 2.0)[:, None],
        np.arange(_DIRECTIONS) * 2 * np.pi / _DIRECTIONS,
    )
    places = [axis[0] + rings * np.sin(directions), axis[1] + rings * np.cos(directions)]
    polar = np.array(
        [ndimage.map_coordinates(ndimage.gaussian_filter(frame, 1.2), places, order=3) for frame in frames]
    )
    return (np.roll(polar, -1, 2) - np.roll(polar, 1, 2)) / np.sqrt(rings)


def _correlations(polar: Floats, lag: int) -> Doubles:
    """``(place, rotation)`` between frames so far apart."""
    sectors = (
        np.sin(np.pi * (np.arange(_DIRECTIONS) / _DIRECTIONS - np.arange(_SECTORS)[:, None] / _SECTORS)) ** 8
    )
    later = scipy.fft.rfft(polar[lag:])
    cross = np.array(
        [(later * scipy.fft.rfft(polar[:-lag] * sector).conj()).sum(axis=0) for sector in sectors]
    )
    by_ring = [part.sum(axis=1) for part in np.array_split(cross, _RINGS, axis=1)]
    return scipy.fft.irfft(np.concatenate(by_ring), 4 * _DIRECTIONS)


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


def _rotations(window: Window, pivot: complex) -> tuple[Doubles, Doubles, float] | None:
    """In each place: the sample's rotation over the stage's, and its weight. Also the stage's between those frames."""
    (depth, *plane), size, progress = (
        window.geometry.volume_shape,
        window.geometry.voxel_size,
        turned(window.angles),
    )
    turn = np.abs(progress) / (2 * np.pi) + 1e-4
    count = int(turn[-1] + 0.05)
    if count < 2 or np.mean(np.isclose(np.diff(progress), wrapped(np.diff(window.angles)))) < 0.9:
        return None
    frames = window.fbp(window.operator(1.0 * (turn.astype(int)[:, None] == np.arange(count))), window.images)
    axis = (np.array(plane) - 1) / 2 + np.array([pivot.imag, pivot.real]) / size[1:]
    slices = np.unique(np.linspace(depth / 4, 3 * depth / 4, 3).astype(int))
    polar = np.concatenate(
        [_polar(frames[:, z], axis, min(plane) / 2 - 2)[:, :, None] for z in slices], axis=2
    )
    polar, full = polar.reshape(count, -1, _DIRECTIONS), np.copysign(2 * np.pi, progress[-1])
    rough = _peaks(
        _correlations(polar, 1).sum(axis=0, keepdims=True), 0, 2 * np.pi * TUNED.instrument.most_speed
    )[0]
    lag = max(count // 2, 1)
    angles, heights = _peaks(correlations := _correlations(polar, lag), lag * float(rough[0]), 0.05)
    # Without texture the peaks are those of noise, and agree only because they are sought near one angle.
    summed = _peaks(correlations.sum(axis=0, keepdims=True), lag * float(rough[0]), 0.05)[1][0]
    itself = _correlations(np.concatenate([polar[lag:]] * 2), count - lag).sum(axis=0)[0]
    if summed < itself * min(_CHANCE / np.sqrt((count - lag) * len(slices) * min(plane) ** 2), 0.5):
        return None
    return angles / (lag * full), heights, lag * 2 * np.pi


def excess_speed(windows: Iterable[Window], pivot: complex) -> float:
    """The share by which the stage is faster than stated, or 0 if the frames do not show a rigid turn."""
    found, reach = [], 0.0
    for window in windows:
        if rotations := _rotations(window, pivot):
            found.append(rotations[:2])
            reach = rotations[2] * min(window.geometry.volume_shape[1:]) / 2
    if not found or not (weights := np.concatenate([heights for _, heights in found])).any():
        return 0.0
    shares, weights = -np.concatenate([ratios for ratios, _ in found]), np.sqrt(weights)
    usual = float(np.quantile(shares, 0.5, weights=weights, method="inverted_cdf"))
    scatter = float(np.quantile(np.abs(shares - usual), 0.7, weights=weights, method="inverted_cdf"))
    if scatter > TUNED.instrument.rigid * abs(usual) or abs(usual) * reach < TUNED.instrument.least_turn:
        return 0.0
    return float(np.average(shares, weights=weights**2 * (np.abs(shares - usual) <= 2 * scatter)))
