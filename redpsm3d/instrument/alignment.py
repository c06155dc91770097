"""Where each view really was, by projection matching.

A view that is displaced by d differs from the projection p of a slow reconstruction by ``−d · ∇p``. Fitting d and
reconstructing take turns. That cannot see what a static sample could also explain, such as a swing three times a turn.
The views' centres of mass can, if the whole sample is in view, so they give the start.

A sample that moves as a whole displaces its views by ``a(t) cos θ + b(t) sin θ`` across, and by ``c(t)`` along the
axis. Those parts stay. Other motion misleads each half of the detector differently, so only what the two halves agree
on counts as a flaw. The flicker of the beam's profile is fitted beside the shifts.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles, Floats

from ..constants import TUNED
from ..geometry.rays import filter_rows
from .band import FEWEST_ROWS, Window

_BLURS = (2.0, 2.0, 1.4, 1.0, 1.0, 1.0)  # pixels, in each round
_HIGH_PASS = 12.0  # pixels: errors of the reconstruction are smoother than this
_KNOT_SWEEPS = 5.0  # of the reconstruction
_HARMONICS = range(2, 7)  # of a stage's runout
_MOST_STEPS = 16
_ODD = slice(2, None, 4), slice(3, None, 4)


def _waves(angles: Doubles, orders: range) -> Doubles:
    return np.column_stack([wave(order * angles) for order in orders for wave in (np.cos, np.sin)])


def _fitted(basis: Doubles, values: Doubles) -> Doubles:
    """By least squares with a few outliers."""
    weights = np.ones(len(values))
    for _ in range(3):
        fit = basis @ np.linalg.lstsq(basis * weights[:, None], values * weights, rcond=1e-3)[0]
        weights = (1 + ((values - fit) / (3 * spread(values - fit) or 1)) ** 2) ** -0.5
    return fit


def spread(values: Doubles) -> float:
    """A robust standard deviation."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def _steps(shifts: Doubles) -> Doubles:
    """``(view, step)``: 1 after each of the largest jumps, such as those between tomograms."""
    jumps = np.abs(np.diff(shifts))
    largest = np.argsort(jumps)[-_MOST_STEPS:]
    clear = largest[jumps[largest] > max(8 * np.median(jumps), 2 * TUNED.instrument.least_drift)]
    return 1.0 * (np.arange(len(shifts))[:, None] > clear)


def _shifted(images: Floats, shifts: Doubles, axis: int) -> Floats:
    """Each image, read so far along ``axis``, with a cubic kernel."""
    whole, result = np.floor(shifts).astype(int), np.zeros_like(images)
    for tap in range(-1, 3):
        t = np.abs(shifts - whole - tap)
        share = np.where(t < 1, (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2)
        places = (whole[:, None] + tap + np.arange(images.shape[axis])).clip(0, images.shape[axis] - 1)
        result += (
            np.take_along_axis(images, np.expand_dims(places, 3 - axis), axis)
            * share.astype(np.float32)[:, None, None]
        )
    return result


@dataclass(frozen=True)
class Parts:
    """Of the shifts across the detector. The sample's own part is none of these."""

    drift: Doubles
    """The axis's place, which may step between tomograms."""
    runout: Doubles
    rest: Doubles


class Aligner:
    """Of one window. Shifts are ``(view, 2)``: the rows and columns by which each view is displaced."""

    def __init__(self, window: Window, modes: Floats | None, may_shift: bool = True) -> None:
        self._window, self._modes, self._may_shift = window, modes, may_shift
        # Within one turn, a sample's own drift would pass for any offset of the axis. A load step is taken to rest.
        spacing = _KNOT_SWEEPS if np.ptp(window.runs) else 2.0
        self._slow, self._vertical = window.hats(spacing), window.images.shape[1] >= FEWEST_ROWS
        self._own_motion, self._own_rise = self._swings(self._slow), self._slow
        self._runout = (
            _waves(window.angles, _HARMONICS) if window.sweeps[-1] > 1.9 else np.zeros((len(self._slow), 1))
        )
        self.shifts, self._creeps = np.zeros((len(self._slow), 2)), False
        self.flicker = np.zeros((len(self._slow), 0 if modes is None else len(modes)))
        self.reconstruct(_KNOT_SWEEPS)

    @property
    def views_a_sweep(self) -> int:
        return max(round(len(self._slow) / self._window.sweeps[-1]), 5)

    def _swings(self, functions: Doubles) -> Doubles:
        """The shifts across the detector of a sample that moves by these functions of time."""
        return np.hstack([functions * wave[:, None] for wave in _waves(self._window.angles, range(1, 2)).T])

    def reconstruct(self, spacing: float) -> None:
        """Anew, with knots so many sweeps apart."""
        window = self._window
        self._operator = window.operator(window.hats(spacing))
        self._volumes = window.fbp(self._operator, self._corrected())
        misfit = (self._corrected() - window.projected(self._operator, self._volumes)) * window.weights
        self._volumes += window.fbp(self._operator, misfit)

    def _corrected(self) -> Floats:
        images = self._window.images
        if self._modes is not None:
            images = images - np.tensordot(np.float32(self.flicker), self._modes, 1)
        for axis in np.flatnonzero(self.shifts.any(axis=0)).tolist():
            images = _shifted(images, self.shifts[:, axis], axis + 1)
        return images

    def measure(self, blur: float, advance: bool) -> Doubles:
        """``(3, view, unknown)``: what is left of the shifts and the flicker, by all columns and by each half."""
        window, images = self._window, self._corrected()
        predicted = window.projected(self._operator, self._volumes)
        rows = slice(2, -2) if self._vertical else slice(None)
        misfit = (images - predicted) * window.weights
        slopes = [
            -np.gradient(predicted, axis=axis) if axis == 2 or self._vertical else None for axis in (1, 2)
        ]
        patterns = [*slopes, *([] if self._modes is None else self._modes[:, None])]
        frequency = np.pi * np.arange(images.shape[2]) / images.shape[2]
        band = np.exp(-((frequency * blur) ** 2) / 2) * -np.expm1(-((frequency * _HIGH_PASS) ** 2) / 2)
        known = [at for at, pattern in enumerate(patterns) if pattern is not None]
        terms = np.stack(
            [
                filter_rows(term[:, rows], band)
                for term in [
                    *(pattern * window.weights for pattern in patterns if pattern is not None),
                    misfit,
                ]
            ],
            axis=1,
        )
        grams = [
            (flat := half.reshape(*half.shape[:2], -1)) @ flat.swapaxes(1, 2)
            for half in np.array_split(terms, 2, axis=3)
        ]
        found = np.zeros((3, len(images), len(patterns)))
        for out, gram in zip(found, [grams[0] + grams[1], *grams], strict=True):
            normal = gram[:, :-1, :-1] + 0.02 * np.diag(
                np.median(np.einsum("vkk->vk", gram), axis=0)[:-1] + 1e-30
            )
            out[:, known] = np.linalg.solve(normal.astype(float), gram[:, :-1, -1:])[..., 0]
        if advance:
            step = found[0]
            step[:, :2] = self._without_own_motion(step[:, :2].clip(-2 * blur, 2 * blur)) * self._may_shift
            self.shifts, self.flicker = self.shifts + step[:, :2], self.flicker + step[:, 2:]
            self._volumes += window.fbp(self._operator, (self._corrected() - predicted) * window.weights)
        return found

    def _without_own_motion(self, shifts: Doubles) -> Doubles:
        parts = self.parts(shifts[:, 1])
        along = shifts[:, 0] - (0 if self._creeps else _fitted(self._own_rise, shifts[:, 0]))
        return np.column_stack([along, parts.drift + parts.runout + parts.rest])

    def parts(self, across: Doubles) -> Parts:
        basis, count = np.hstack([self._own_motion, self._runout]), self._own_motion.shape[1]
        slow = np.hstack([steps := _steps(across), self._slow])
        fit = np.linalg.lstsq(np.hstack([slow, basis]), across, rcond=1e-3)[0]
        stepped, drift = steps @ fit[: steps.shape[1]], slow @ fit[: slow.shape[1]]
        for _ in range(3):
            fit = np.linalg.lstsq(basis, across - drift, rcond=1e-3)[0]
            drift = stepped + ndimage.median_filter(across - stepped - basis @ fit, self.views_a_sweep)
        return Parts(drift, self._runout @ fit[count:], across - drift - basis @ fit)

    def centres_of_mass(self) -> Doubles | None:
        """What a sample's own motion leaves unexplained of them, about their mean. None unless it is in view."""
        window = self._window
        lines = window.images.mean(axis=1, dtype=float)
        rim, places = max(lines.shape[1] // 40, 2), np.linspace(0, 1, lines.shape[1])
        sides = np.array([lines[:, :rim].mean(axis=1), lines[:, -rim:].mean(axis=1)])
        shares = np.broadcast_to(window.weights, window.images.shape).mean(axis=(1, 2))
        valid = shares > 0.99 * np.median(shares)  # not where a rig hides a part
        if valid.mean() < 0.5 or np.quantile(np.abs(sides[:, valid]), 0.9) > 0.06 * np.median(
            lines.max(axis=1)
        ):
            return None
        mass = lines.sum(axis=1)
        valid &= mass > 0.5 * np.median(mass)
        centres = lines[valid] @ places * (len(places) - 1) / mass[valid]
        width = np.sqrt(np.cov(places, aweights=lines[valid].mean(axis=0).clip(min=0))) * len(places)
        both = np.hstack([self._slow, self._runout])[valid]
        swing = self._runout[valid] @ np.linalg.lstsq(both, mass[valid], rcond=1e-3)[0][self._slow.shape[1] :]
        if swing.std() / mass[valid].mean() * width > 2 * TUNED.instrument.least_drift:
            return None  # a mass that depends on the direction, as with a white beam, moves its centre too
        found = np.zeros(len(lines))
        own = self._own_motion[valid]
        fit = np.linalg.lstsq(np.hstack([own, self._slow[valid], _steps(centres)]), centres, rcond=1e-3)[0]
        found[valid] = centres - own @ fit[: own.shape[1]]
        found[valid] -= found[valid].mean()
        return found

    def odd_runout(self, centres: Doubles) -> float:
        """The rms of the harmonics that only the centres of mass show, less what their noise could make."""
        if self._runout.shape[1] == 1:
            return 0.0
        odd = np.hstack([self._runout[:, part] for part in _ODD])
        fit = odd @ np.linalg.lstsq(odd, centres, rcond=None)[0]
        slow_noise = spread(ndimage.uniform_filter1d(self.parts(centres).rest, 8)) * np.sqrt(8)
        return float(fit.std() - 3 * slow_noise * np.sqrt(odd.shape[1] / len(centres)))

    def jitter(self, left: Doubles, right: Doubles) -> float:
        """The rms of the shifts from view to view that both halves show, or 0 if that could be chance."""
        waves = np.column_stack([np.ones(len(left)), _waves(self._window.angles, range(1, 4))])
        smooth = np.hstack([self._slow * wave[:, None] for wave in waves.T])
        left, right = np.diff(
            np.transpose([left, right])
            - smooth @ np.linalg.lstsq(smooth, np.transpose([left, right]), rcond=1e-3)[0],
            axis=0,
        ).T
        together, apart = spread(left + right) ** 2, spread(left - right) ** 2
        is_real = together - apart > (TUNED.instrument.agreement + 5 / np.sqrt(len(left))) * (
            together + apart
        )
        return float(np.sqrt((together - apart) / 8)) if is_real else 0.0

    def align(self) -> None:
        if self._may_shift and (start := self.centres_of_mass()) is not None:
            self.shifts[:, 1] = start
            self.reconstruct(_KNOT_SWEEPS)
        for blur in _BLURS[:3]:
            self.measure(blur, advance=True)
        self._doubt_own_motion()
        for blur in _BLURS[3:]:
            self.measure(blur, advance=True)

    def _doubt_own_motion(self) -> None:
        """Some of any jitter looks like a moving sample. Where there is no more than that, the sample is at rest."""
        left, still = self.measure(_BLURS[3], advance=False)[0], self._window.hats(np.inf)
        along, across = (
            np.sum(_fitted(basis, left[:, axis]) ** 2) / basis.shape[1]
            < TUNED.instrument.own_motion * np.var(np.diff(self.shifts[:, axis])) / 2
            for axis, basis in enumerate((self._own_rise, self._own_motion))
        )
        self._own_rise = still if along else self._own_rise
        self._own_motion = self._swings(still) if across else self._own_motion
        if along and across:
            self.reconstruct(np.inf)

    def follow_creep(self) -> None:
        """Take slow shifts along the axis for the source's. One volume serves, as a slow one would go along."""
        if self._vertical:
            self._creeps = True
            self.reconstruct(np.inf)
            for blur in _BLURS[2:]:
                self.measure(blur, advance=True)
