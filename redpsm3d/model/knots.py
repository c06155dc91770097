"""How many frames a movie really has, and when they are."""

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from .motion.field import Deformation
from .temporal import Clock

_SAME = 1e-6  # of the step between knots


def times_of_knots(clock: Clock, count: int) -> Doubles:
    """The times at which the phase is ``(k + 1/2) / count``, rising.

    A local clock stands still before the first knot of a run and after the last. The knot is where it moves.
    """
    places, knots = clock.phases * count - 0.5, np.arange(count)
    times = np.interp(knots, places, clock.instants)
    firsts, stops = np.searchsorted(places, knots - _SAME), np.searchsorted(places, knots + _SAME)
    moves = np.concatenate([[False], np.diff(places) < 1 - _SAME, [False]])
    for knot in np.flatnonzero(stops - firsts > 1):
        first, last = clock.instants[[firsts[knot], stops[knot] - 1]]
        arrives, leaves = moves[firsts[knot]], moves[stops[knot]]
        times[knot] = (first + last) / 2 if arrives == leaves else first if arrives else last
    return np.unique(times)


def step_starts(clock: Clock, count: int) -> NDArray[np.int64]:
    """The instants, by number, at which a local clock leaps from one run's last knot to the next run's first."""
    strides = np.diff(clock.phases * count)
    return np.flatnonzero((strides[1:] > 1 - _SAME) & (strides[:-1] < _SAME)) + 2


def travel(motion: Deformation, shape: tuple[int, ...]) -> float:
    """A bound on the length of any voxel's path, in voxels."""
    steps = np.diff(motion.weights(np.linspace(0, 1, 33)), axis=0)
    voxels = motion.coefficients * np.array(shape)[motion.axes, None, None, None]
    return float(np.linalg.norm(np.tensordot(steps, voxels, 1), axis=1).sum(axis=0).max())
