"""A stage that turns a little faster or more slowly than its angles say.

The sample then seems to turn as a whole, so the FBP of each turn is a rotated copy of the one before. That is read
from the turns in which it deforms least. In a sample that swirls all the time, only the rim can show it. The same views
would come from a right stage and a rim that slips, so that is a suspicion, not a finding.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ..constants import TUNED
from ..geometry.geometry import Geometry
from ..scans.preparation.rotation import Orbit, turned, with_angles
from .band import Window
from .turn_readings import Reading, quantile, readings_of, scatter_of

_RIM_ERROR = 0.03  # of its radius


def with_speed(geometry: Geometry, orbit: Orbit, excess: float) -> Geometry:
    return with_angles(geometry, orbit, orbit.angles + excess * turned(orbit.angles))


def _agreed(excess: Doubles, weights: Doubles, errors: Doubles | float, tolerance: float) -> float:
    """The mean, or 0 if the scatter and the ``errors`` together are over that share of it."""
    usual = quantile(excess, 0.5, weights)
    scatter = quantile(np.hypot(excess - usual, errors), 0.7, weights)
    if scatter > tolerance * abs(usual):
        return 0.0
    return float(np.average(excess, weights=weights * (np.abs(excess - usual) <= 2 * scatter)))


def _when_calm(readings: Sequence[Reading]) -> float:
    """Each place is first averaged over time: a flow stays in that, but bubbles that wander do not."""
    unrest = np.array(
        [np.hypot(each.slope / 2, scatter_of(each.excess, each.weights)) + 1e-12 for each in readings]
    )
    calm = (unrest.min() / unrest) ** 4
    mean = Reading(*np.average([(each.excess, each.weights, each.depths) for each in readings], 0, calm))
    medians = [quantile(each.excess, 0.5, each.weights) for each in readings]
    errors = np.sqrt(mean.slope**2 / 4 + mean.shear**2 + np.cov(medians, aweights=calm, bias=True))
    return _agreed(mean.excess, mean.weights, errors, TUNED.instrument.rigid)


def _at_rim(readings: Sequence[Reading]) -> float:
    excess = np.array([each.excess - each.slope * each.depths for each in readings])
    errors = np.array([[np.hypot(_RIM_ERROR * each.slope, each.shear)] for each in readings])
    return _agreed(excess, np.array([each.weights for each in readings]), errors, TUNED.instrument.steady_rim)


def excess_speed(windows: Iterable[Window], pivot: complex) -> tuple[float, float]:
    """The share by which the stage is faster than stated; and failing that, the one that is suspected. 0 for none."""
    found = [readings_of(window, pivot) for window in windows]
    if not (pairs := [pair for some, _ in found for pair in some]):
        return 0.0, 0.0
    whole, outer = zip(*pairs, strict=True)
    excess = _when_calm(whole)
    either = excess or _at_rim(outer)
    if abs(either) * max(travel for _, travel in found) < TUNED.instrument.least_turn:
        return 0.0, 0.0
    return excess, either - excess
