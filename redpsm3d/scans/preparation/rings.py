"""Ring removal: one offset for each pixel. Only the strength of a whole row's pattern may change in time, evenly."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles

from ...geometry.rays import angular_gaps
from .flatfield import Calibrations
from .flicker import steady_shares
from .frames import Filter, Frames, Image, Indices, sampled_indices, sampled_rows, within
from .level_rings import DIRECTIONS, Polar, level_stripes
from .lopsided_stripes import lopsided_stripes
from .rotation import wrapped
from .steady_stripes import GROUPS, steady_stripes
from .survey import Survey

LEAST_VIEWS = 2 * GROUPS
_VIEWS = (80, 400)  # the fewest and the most that are averaged, of a scan without whole turns
_TURN_VIEWS = (120, 1500)  # of each group of whole turns
_PIXELS = 1 << 28  # read in all, between those bounds
_BAND_PIXELS = 1 << 21  # rows averaged in one pass over the views
_STRIP_PIXELS = 1 << 16  # rows filtered at once
_POLAR_PIXELS, _MOST_BANDS = 1 << 24, 20
_MOST_GROUPS = 6
_UNEXPLAINED = 0.75  # the most of the usual pixel's change in time, for stripes to be growing
_VISIBLE = 3e-3  # of the sample's contrast

_Group = tuple[Indices, Doubles]
"""Ascending views and their weights."""


@dataclass(frozen=True, eq=False)
class Turning:
    angles: Doubles
    centers: Doubles
    """The axis's column in each row of the detector."""
    circular: bool
    focal_length: float = np.inf
    """As in an ``Orbit``."""


def _around(angles: Doubles, views: Indices, start: float, most: int) -> _Group | None:
    """Whole turns among the views from the angle ``start`` on, weighted so that every direction counts alike."""
    step = np.median(np.abs(wrapped(np.diff(angles[views]))))
    views = views[np.argmax(np.abs(wrapped(angles[views] - start)) <= 0.6 * step) :]
    if len(views) < 20:
        return None
    steps = np.abs(wrapped(np.diff(angles[views])))
    turns = (np.append(0, np.cumsum(steps)) + np.median(steps) / 2) / (2 * np.pi)
    views = views[turns < max(int(turns[: most + 1][-1] + np.median(steps) / np.pi), 1)]
    gaps = angular_gaps(angles[views], 2 * np.pi)
    if gaps.max() > min(max(4 * 2 * np.pi / len(views), 2.5 * step), 0.3):
        return None
    if len(views) > most + 1:
        grid = angles[views[0]] + np.arange(most) * 2 * np.pi / most
        views = np.unique([views[np.argmin(np.abs(wrapped(angles[views] - angle)))] for angle in grid])
    directions, which, counts = np.unique(
        np.round(angles[views] % (2 * np.pi), 4), return_inverse=True, return_counts=True
    )
    gaps = np.diff(directions, append=directions[0] + 2 * np.pi)
    return views, ((gaps + np.roll(gaps, 1)) / counts)[which] / (4 * np.pi)


def _turns(angles: Doubles, affordable: int) -> list[_Group]:
    """Two or more groups of whole turns, from all over the scan, or none.

    A sample that drifts is lopsided by where the turns begin, so every other group begins on the far side.
    """
    for count in range(min(_MOST_GROUPS, len(angles) // 40 * 2), 1, -2):
        most = int(np.clip(affordable // count, *_TURN_VIEWS)) // 2 * 2
        parts = enumerate(np.array_split(np.arange(len(angles)), count))
        groups = [_around(angles, views, angles[0] + k * np.pi, most) for k, views in parts]
        if all(groups):
            return [group for group in groups if group]
    return []


def _directions(angles: Doubles, affordable: int, sections: int) -> list[_Group]:
    """Of a series only a few parts are read, since each has its own flats to average."""
    views = np.arange(len(angles))
    if sections > _MOST_GROUPS:
        length = len(angles) // sections
        views = (sampled_indices(sections, _MOST_GROUPS)[:, None] * length + np.arange(length)).ravel()
    views = views[sampled_indices(len(views), int(np.clip(affordable, *_VIEWS)))]
    ordered = views[np.argsort((angles[views] - angles[0]) % (2 * np.pi), kind="stable")]
    return [
        (np.sort(group), np.full(len(group), 1 / len(group))) for group in np.array_split(ordered, GROUPS)
    ]


def _means(survey: Survey, groups: list[_Group], angles: Doubles, polar: Polar | None) -> tuple[Image, Image]:
    """``(group, row, column)``, and on the polar grid ``(row, group, direction, bin)``."""
    views, weights = (np.concatenate(part) for part in zip(*groups, strict=True))
    places, order = np.repeat(np.arange(len(groups)), [len(group[0]) for group in groups]), np.argsort(views)
    means = np.zeros((len(groups), len(survey.rows), survey.frames.shape[2]), np.float32)
    grid = (len(groups), polar.directions, polar.bins) if polar else (0, 0, 0)
    sinograms, totals = np.zeros((len(survey.rows), *grid), np.float32), np.zeros(grid[:2], np.float32)
    for k, image in zip(order, survey.each(views[order]), strict=True):
        means[places[k]] += image * np.float32(weights[k])
        if polar:
            direction = (
                round((angles[views[k]] - angles[0]) / (2 * np.pi) * polar.directions) % polar.directions
            )
            sinograms[:, places[k], direction] += polar.binned(image)
            totals[places[k], direction] += 1
    for group, direction in np.argwhere(totals == 0):
        filled = np.flatnonzero(totals[group])
        nearest = filled[np.argmin(np.abs(filled - direction))]
        sinograms[:, group, direction] = sinograms[:, group, nearest] / totals[group, nearest]
    sinograms /= np.maximum(totals, 1)[..., None]
    return means, sinograms


def _polar(turns: list[_Group], angles: Doubles, shape: tuple[int, ...]) -> tuple[Polar | None, int]:
    """Also the rows of a band. None where the bands would be too many, since each reads the views again."""
    if turns:
        widest = max(angular_gaps(angles[views], 2 * np.pi).max() for views, _ in turns)
        polar = Polar(min(round(2 * np.pi / widest), DIRECTIONS), shape[2])
        band = _POLAR_PIXELS // (len(turns) * polar.directions * polar.bins)
        if shape[1] <= _MOST_BANDS * band:
            return polar, band
    return None, max(1, _BAND_PIXELS // shape[2])


def _of_turns(
    means: Image, sinograms: Image, polar: Polar | None, centers: Doubles, focal_length: float
) -> Image:
    stripes = lopsided_stripes(means, centers)
    for row in np.flatnonzero(stripes.any(axis=1)):
        if polar:
            stripes[row] += level_stripes(sinograms[row], polar, centers[row], focal_length, stripes[row])
    return stripes


def _growth(means: Image, phases: Doubles) -> tuple[Image, Image]:
    """For each row: the share by which its stripes grow over the scan, as when the beam drifts off the flats.

    It is 0 unless that explains much of the change of most pixels, which no sample can imitate. Also the ``means``
    without their trend where it is not, as that would pass for noise.
    """
    if np.ptp(phases) < 0.4:
        return np.zeros((means.shape[1], 1), np.float32), means
    phases = (phases - phases.mean()).astype(np.float32)
    trend = np.tensordot(phases / (phases @ phases), means, 1)
    rates, pattern = (each - ndimage.gaussian_filter1d(each, 1.5) for each in (trend, means.mean(axis=0)))
    ratios = np.divide(rates, pattern, out=np.zeros_like(rates), where=pattern != 0)
    weights = np.minimum(np.abs(pattern), np.median(np.abs(pattern), 1, keepdims=True)) ** 2 + 1e-30
    shares = np.quantile(ratios, 0.5, 1, weights=weights, method="inverted_cdf", keepdims=True)
    left, whole = (np.median(np.abs(each), 1, keepdims=True) for each in (rates - shares * pattern, rates))
    grows = left < _UNEXPLAINED * whole
    return shares * grows, means - phases[:, None, None] * (trend * grows)


def _flicker_in_flats(
    frames: Frames, calibrations: Calibrations, turns: list[_Group], turning: Turning, modes: Image
) -> Image:
    """The offset that it leaves in all views. Taken for rings it would go only by half, and hide the other half."""
    rows = sampled_rows(range(frames.shape[1]), frames.shape[2])
    mean = _means(Survey.of(frames, rows, calibrations), turns, turning.angles, None)[0].mean(axis=0)
    return np.tensordot(np.float32(steady_shares(mean, modes[:, rows], turning.centers[rows])), modes, 1)


def find_stripes(
    frames: Frames,
    calibrations: Calibrations,
    rows: range,
    turning: Turning,
    always: bool,
    flicker: Callable[[], Image | None] = lambda: None,
) -> Image:
    """The offsets in ``rows`` half way through the scan, and their change over it.

    Each row is judged alone, but for its part of the modes of the ``flicker``, which span the detector.
    """
    count, height, columns = frames.shape
    affordable, central = _PIXELS // (height * columns), abs(turning.centers.mean() / columns - 0.5) < 0.25
    turns = _turns(turning.angles, affordable) if turning.circular and central else []
    groups = turns or _directions(turning.angles, affordable, len(calibrations))
    stripes = np.zeros((2, len(rows), columns), np.float32)
    if turns and (modes := flicker()) is not None:
        stripes[0] = _flicker_in_flats(frames, calibrations, turns, turning, modes)[rows]
    phases = np.array([np.average(views, weights=weights) / count - 0.5 for views, weights in groups])
    (polar, band), strip = _polar(turns, turning.angles, frames.shape), max(1, _STRIP_PIXELS // columns)
    for start in range(0, len(rows), band):
        survey = Survey.of(frames, rows[start : start + band], calibrations)
        means, sinograms = _means(survey, groups, turning.angles, polar)
        means -= (known := stripes[0, start : start + band])
        if polar:
            sinograms -= polar.binned(known)[:, None, None]
        for first in range(0, len(survey.rows), strip):
            part = slice(first, first + strip)
            centers = turning.centers[np.array(survey.rows[part])]
            growth, steady = _growth(means[:, part], phases)
            if turns:
                found = _of_turns(steady, sinograms[part], polar, centers, turning.focal_length)
            else:
                found = steady_stripes(steady, centers, always)
            change = found * growth
            stripes[:, start : start + band][:, part] += found - phases.mean() * change, change
    return stripes


def visible_rings(frames: Frames, rows: range, turning: Turning) -> float:
    """Their rms in these rows of line integrals, or 0 if they would not show."""
    size = float(np.sqrt(np.mean(find_stripes(frames, (), rows, turning, always=False)[0] ** 2)))
    contrast = np.ptp(Survey.of(frames, rows, ()).read(sampled_indices(frames.shape[0], 8)).mean(axis=0))
    return size if size > _VISIBLE * contrast else 0.0


@dataclass(frozen=True, eq=False)
class Destriped(Filter):
    stripes: Image
    """As ``find_stripes`` gives them."""
    rows: range
    """Those that the stripes were found for."""

    def read(self, indices: Indices, rows: range) -> Iterator[Image]:
        offsets, change = self.stripes[:, within(rows, self.rows)]
        grows = change.any()
        for view, image in zip(indices, self.frames.read(indices, rows), strict=True):
            yield image - (offsets + np.float32(view / self.shape[0] - 0.5) * change if grows else offsets)
