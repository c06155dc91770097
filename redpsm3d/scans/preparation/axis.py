"""Finding the rotation axis in the data of a sample that may move.

Opposite rays see the same line, so where a scan has them the axis is the column that mirrors one view onto
the other. A sample that drifts between the two shifts that column by a sinusoid of the angle, which is fitted
and left out. Scattered angles over half a turn have no opposites; there the centre of mass is followed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles

from ...geometry.rays import angular_gaps
from .frames import Image, Indices, sampled_indices
from .mirror import Matches, match_mirrored
from .rotation import Orbit, wrapped
from .short_fan import match_short_fan
from .survey import Survey

_PAIRS = 32
_FAN_VIEWS = 240
_CONE_SLOPE = 0.07  # rays steeper than this miss their opposites


@dataclass(frozen=True)
class Axis:
    center: float
    method: str
    reversed: bool = False
    """The views of a cone beam fit clearly better if the sample turned the other way."""


def level_rows(orbit: Orbit, height: int) -> range:
    """Those whose rays meet their opposites."""
    reach = min(_CONE_SLOPE * abs(orbit.focal_length), height)
    level = float(np.clip(orbit.level_row, 0, height - 1))
    return range(height)[max(0, int(level - reach)) : int(level + reach) + 1]


def find_axis(survey: Survey, orbit: Orbit, times: Doubles) -> Axis | None:
    """None if the data do not show the axis. A bounded number of views is read."""
    count, _, columns = survey.frames.shape
    if columns < 12 or count < 2:
        return None
    angles = orbit.angles % (2 * np.pi)
    if np.isfinite(orbit.focal_length) and angular_gaps(angles, 2 * np.pi).max() < np.pi / 3:
        return _from_fan(survey, angles, orbit)
    if np.isfinite(orbit.focal_length) and (short := match_short_fan(survey, angles, orbit)):
        return Axis(short[0], "the rays that a short scan measures twice", short[1])
    return _as_parallel(survey, angles, times)


def _as_parallel(survey: Survey, angles: Doubles, times: Doubles) -> Axis | None:
    gaps = angular_gaps(angles, 2 * np.pi)
    step = float(np.median(gaps[gaps > 1e-4]))
    first, second = _opposite_pairs(angles, times, min(0.6 * step, 0.1))
    scattered = np.median(np.abs(wrapped(np.diff(angles)))) > max(3 * step, 0.3)
    found = None
    if scattered and len(first) < 6:
        found = _from_mass(survey, angles, times, moving=True)
    if not found and len(first):
        matches = match_mirrored(survey.profiles(first), survey.profiles(second))
        found = _from_matches(matches, angles[first], times[second] - times[first], "opposite views")
    return found or _from_ends(survey, angles, times) or _from_mass(survey, angles, times, moving=False)


def _opposite_pairs(angles: Doubles, times: Doubles, tolerance: float) -> tuple[Indices, Indices]:
    """Views from all over the scan, each with the opposite view that is nearest in time."""
    ordered = np.sort(angles)
    after = np.searchsorted(ordered, (angles + np.pi) % (2 * np.pi))
    miss = np.abs(wrapped(ordered[np.stack([after - 1, after % len(angles)])] - angles - np.pi)).min(axis=0)
    paired = np.flatnonzero(miss <= tolerance)
    pairs = set()
    for view in paired[sampled_indices(len(paired), _PAIRS)]:
        opposite = np.flatnonzero(np.abs(wrapped(angles - angles[view] - np.pi)) <= tolerance + 1e-9)
        other = opposite[np.argmin(np.abs(times[opposite] - times[view]))]
        pairs.add((min(view, other), max(view, other)))
    table = np.array(sorted(pairs), dtype=np.int64).reshape(-1, 2)
    return table[:, 0], table[:, 1]


def _robust_fit(design: Doubles, values: Doubles) -> tuple[Doubles, float]:
    """Least absolute deviations, by reweighting. Returns the coefficients and the median misfit."""
    weights = np.ones(len(values))
    for _ in range(20):
        fit = np.linalg.lstsq(design * weights[:, None], values * weights, rcond=None)[0]
        misfit = np.abs(values - design @ fit)
        weights = np.maximum(misfit, np.median(misfit) + 1e-6) ** -0.5
    return fit, float(np.median(misfit))


def _from_matches(matches: Matches, angles: Doubles, delays: Doubles, method: str) -> Axis | None:
    if matches.quality < matches.chance:
        return None
    good = matches.scores >= matches.chance
    centers = matches.centers[good]
    (center,), misfit = _robust_fit(np.ones((len(centers), 1)), centers)
    travel = (delays * np.exp(1j * angles))[good] / (np.abs(delays).max() or 1)
    design = np.stack([np.ones(len(centers)), travel.real, travel.imag], axis=1)
    if len(centers) >= 8 and np.linalg.cond(design) < 15:
        fit, moving_misfit = _robust_fit(design, centers)
        if misfit > 0.1 and moving_misfit < 0.5 * misfit:
            return Axis(float(fit[0]), f"{method}, allowing for the sample's motion")
    return Axis(float(center), method)


def _from_fan(survey: Survey, angles: Doubles, orbit: Orbit) -> Axis | None:
    """Re-sort the first full turn into parallel rays, for either sense of rotation, and match those."""
    count, enough = min(8, len(angles)), max(1.5 * angular_gaps(angles, 2 * np.pi).max(), 0.03)
    while angular_gaps(angles[:count], 2 * np.pi).max() > enough:
        count += max(1, count // 50)
    order = np.argsort(angles[:count], kind="stable")
    views = order[sampled_indices(len(order), _FAN_VIEWS)]
    profiles = survey.profiles(views)
    columns = np.arange(profiles.shape[2])
    fan = np.arctan((columns - orbit.center) / orbit.focal_length)
    knots = np.append(angles[views], angles[views[0]] + 2 * np.pi)

    def parallel(directions: Doubles, sense: int) -> Image:
        wanted = (directions[:, None] + sense * fan - knots[0]) % (2 * np.pi) + knots[0]
        place = np.interp(wanted, knots, np.arange(len(knots)))
        before, after = (profiles[(place.astype(int) + k) % len(views), :, columns] for k in (0, 1))
        return (before + (place % 1)[..., None] * (after - before)).transpose(0, 2, 1).astype(np.float32)

    onward = np.sign(np.median(wrapped(np.diff(angles[:count])))) or 1
    directions = angles[0] + onward * (np.arange(_PAIRS) + 0.5) * np.pi / _PAIRS
    stated, other = (
        match_mirrored(parallel(directions, sense), parallel(directions + np.pi, sense)) for sense in (1, -1)
    )
    turned = other.quality > stated.quality + 0.05 and (other.scores > stated.scores).mean() > 0.75
    found = _from_matches(other if turned else stated, directions, np.ones(_PAIRS), "opposite rays")
    return found and Axis(found.center, found.method, bool(turned))


def _from_ends(survey: Survey, angles: Doubles, times: Doubles) -> Axis | None:
    """Match the two ends of half a turn, and extrapolate over the angle that they lack to being opposite."""
    opening = np.sort(angles)[(np.argmax(angular_gaps(angles, 2 * np.pi)) + 1) % len(angles)]
    along = np.round((angles - opening) % (2 * np.pi), 4)
    distinct = np.unique(along)
    lack = np.pi - distinct[-1]
    if len(distinct) < 4 or abs(lack) > 0.3:
        return None
    last = int(np.argmax(along))

    def nearest(angle: float) -> int:
        views = np.flatnonzero(along == angle)
        return int(views[np.argmin(np.abs(times[views] - times[last]))])

    starts = np.array([nearest(distinct[0]), nearest(distinct[1])])
    ends = np.array([last, nearest(distinct[-2])])
    matches = match_mirrored(survey.profiles(starts), survey.profiles(ends))
    if matches.scores[0] < matches.chance:
        return None
    near, far = matches.centers
    lever = lack / (distinct[1] + distinct[-1] - distinct[-2])
    plausible = matches.scores[1] >= matches.chance and lever <= 2
    return Axis(float(near + (near - far) * lever * plausible), "the two ends of the half turn")


def _from_mass(survey: Survey, angles: Doubles, times: Doubles, moving: bool) -> Axis | None:
    """Fit the centre of mass as ``axis + x(t) cos + y(t) sin``. The sample must stay in view."""
    views = sampled_indices(len(angles), 256)
    profiles = survey.profiles(views).mean(axis=1).astype(np.float64)
    rim = max(2, profiles.shape[1] // 50)
    sides = np.stack([profiles[:, :rim].mean(axis=1), profiles[:, -rim:].mean(axis=1)])
    air = sides.min(axis=0)
    profiles -= air[:, None]
    peak = float(np.median(profiles.max(axis=1)))
    if len(views) < 6 or np.median(np.ptp(sides, axis=0)) > 0.1 * peak or np.median(air) > peak:
        return None
    if peak < 6 * np.median(np.abs(np.diff(profiles, axis=1))):
        return None
    profiles *= ndimage.maximum_filter1d(profiles, 2 * rim + 1, axis=1) > 0.05 * peak
    mass = profiles.sum(axis=1)
    if (mass <= 0).any():
        return None
    centres = profiles @ np.arange(profiles.shape[1]) / mass
    clock = 2 * (times[views] - times.min()) / (np.ptp(times) or 1) - 1
    degree = min(3, len(views) // 10, len(np.unique(clock)) - 1) if moving else 0
    path = np.polynomial.legendre.legvander(clock, degree)
    turn = angles[views, None]
    design = np.hstack([np.ones_like(turn), path * np.cos(turn), path * np.sin(turn)])
    if np.linalg.cond(design) > 200:
        return None
    fit, misfit = _robust_fit(design, centres)
    if misfit > 0.02 * profiles.shape[1] or not 0 <= fit[0] < profiles.shape[1]:
        return None
    return Axis(float(fit[0]), "the path of the centre of mass")
