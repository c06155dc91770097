"""Whether the data agree with the angles: views repeat after a turn, and are mirrored after half of one.

A sample that changes makes views less alike, never more. So only a likeness that the angles deny counts against them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from redpsm3d_kernels.protocol import Doubles

from .frames import Indices, sampled_indices
from .rotation import wrapped
from .survey import Survey

_VIEWS, _PAIRS = 128, 16
_ALIKE = 0.3  # of the squared difference of unrelated views
_BETTER = 0.35
_WIDTH = 256  # columns, at most, after smoothing


@dataclass(frozen=True)
class Verdict:
    objection: str = ""
    confirmed: bool = False
    """The views that should repeat do."""


def _edges(survey: Survey, views: Indices) -> Doubles:
    profiles = survey.profiles(views).astype(np.float64)
    columns = profiles.shape[2]
    edges = ndimage.gaussian_filter1d(profiles, max(1.2, columns / 100), axis=2, order=1, mode="nearest")
    return edges[..., :: -(-columns // _WIDTH)]


def _least_misfit(first: Doubles, second: Doubles) -> float:
    """The mean squared difference of pairs of views, at the best shift that they all share."""
    columns, count = first.shape[2], first[..., 0].size
    size, ones = 2 * columns, np.ones((1, 1, columns))

    def correlation(a: Doubles, b: Doubles) -> Doubles:
        spectrum = (fft.rfft(a, size) * fft.rfft(b, size).conj()).sum(axis=(0, 1))
        return np.roll(fft.irfft(spectrum, size), columns // 2)[: columns + 1]

    energy = correlation(first**2, ones) + correlation(ones, second**2)
    total, whole = energy - 2 * correlation(first, second), (first**2).sum() + (second**2).sum()
    misfits = total / correlation(ones, ones) / count
    best = 1 + int(np.argmin(np.where(energy > 0.5 * whole, total / (energy + 1e-300), np.inf)[1:-1]))
    left, least, right = misfits[best - 1 : best + 2]
    between = (left - right) ** 2 / (8 * (left + right - 2 * least)) if least < min(left, right) else 0
    return float(max(least - between, 0.2 * least))


def _next_at(angles: Doubles, views: Indices, turned: float, step: float) -> tuple[Indices, Indices]:
    """Those of the views that have a later one so much further round, and the first such for each."""
    pairs = []
    for view in views:
        miss = np.abs(wrapped(angles[view:] - angles[view] - turned))
        left = np.argmax(np.abs(wrapped(angles[view:] - angles[view])) > 4 * step)
        if left and len(near := left + np.flatnonzero(miss[left:] <= 1.05 * step)[:3]):
            near = near[near <= near[0] + 2]
            pairs.append((view, view + near[np.argmin(miss[near])]))
    table = np.array(pairs, np.int64).reshape(-1, 2)
    return table[:, 0], table[:, 1]


def _twins(edges: Doubles, views: Indices, angles: Doubles, usual: float) -> Indices:
    """``(2, pair)``: views and their twins at other angles, further off in time than the best at their own."""
    flat = edges.reshape(len(edges), -1)
    squares = (flat**2).sum(axis=1)
    misfits = (squares[:, None] + squares - 2 * flat @ flat.T) / flat.shape[1]
    np.fill_diagonal(misfits, np.inf)
    apart, later = np.abs(wrapped(angles[views, None] - angles[views])), np.abs(views[:, None] - views)
    spacing = np.median(np.diagonal(apart, 1))
    near = np.where(apart <= min(max(2.5 * spacing, 0.05), 1), misfits, np.inf)
    own = later[np.arange(len(views)), near.argmin(axis=1)]
    far = np.where(np.isinf(near) & (later > own[:, None]), misfits, np.inf)
    twins = far.min(axis=1)
    found = (twins < _BETTER * near.min(axis=1)) & (twins < _ALIKE * usual) & np.isfinite(near.min(axis=1))
    return np.sort([views[found], views[far.argmin(axis=1)[found]]], axis=0)


def judge_angles(survey: Survey, angles: Doubles) -> Verdict:
    count, _, columns = survey.frames.shape
    steps = np.abs(wrapped(np.diff(angles)))
    if count < 24 or columns < 12 or not steps.any():
        return Verdict()
    step = float(min(np.median(steps[steps > 0]), 0.07))
    turned = np.cumsum(np.minimum(steps, 2 * step))
    views = sampled_indices(min(int(np.searchsorted(turned, 6 * np.pi)) + 1, count), _VIEWS)
    edges = _edges(survey, views)
    usual = float(2 * edges.var(axis=0).mean())
    if usual <= 1e-9 * float((edges**2).mean()):
        return Verdict()

    def compared(pairs: tuple[Indices, Indices]) -> tuple[float, float, float]:
        """As they are, shifted, and mirrored."""
        if not len(pairs[0]):
            return np.nan, np.nan, np.nan
        first, second = np.split(_edges(survey, np.concatenate(pairs)), 2)
        return (
            float(((first - second) ** 2).mean()),
            _least_misfit(first, second),
            _least_misfit(first, -second[..., ::-1]),
        )

    starts = np.append(0, views[sampled_indices(len(views), _PAIRS)][1:])
    unturned, _, opposite = compared(_next_at(angles, starts, np.pi, step))
    twins = _twins(edges, views, angles, usual)
    if unturned >= _BETTER * opposite:  # two opposite rods look the same from behind, mirrored or not
        twins = twins[:, np.abs(wrapped(angles[twins[1]] - angles[twins[0]] - np.pi)) > 4 * step]
    if twins.shape[1] > 0.45 * len(views):
        # A lone grain passes each place again on its way back. Real twins go on alike.
        lag = views[-1] // 9
        twins = twins[:, (twins[1] >= lag) & (twins[1] + lag < count)]
        first, second = twins[:, sampled_indices(twins.shape[1], _PAIRS)]
        onwards, backwards = (compared((first + lag, second + step))[0] for step in (lag, -lag))
        if onwards < _ALIKE * usual and not backwards < onwards:
            return Verdict("the frames repeat where the angles differ")
    repeats = _next_at(angles, starts, 0, step)
    same, shifted, mirror = compared(repeats)
    if (
        shifted > _ALIKE**2 * usual
        and mirror < _BETTER * min(shifted, usual)
        and not opposite < mirror / _BETTER
    ):
        return Verdict("frames that should repeat are mirror images, half a turn apart")
    if unturned < _ALIKE * usual and unturned < _BETTER * opposite and not same < _BETTER * unturned:
        return Verdict("frames that should be half a turn apart repeat")
    again = _next_at(angles, repeats[1], 0, step)
    twice = compared((repeats[0][np.isin(repeats[1], again[0])], again[1]))[0]
    if twice < _ALIKE * usual < same and twice < _BETTER * same:
        return Verdict("the frames repeat only every second time that the angles do")
    return Verdict(confirmed=same < _ALIKE * usual or opposite < _ALIKE * usual)
