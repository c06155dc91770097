"""Finding the motion field from the projections, coarse to fine.

At each level, a reference image and the field together minimise a ramp-weighted misfit, plus the image's total
variation and the field's bending. Only the field is kept: the solver makes the image that users see.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..projection import forward, gradient, operator_in_memory
from ..rays import filter_rows
from ..reduction import Sample
from ..scheduling import Runner, available_cores
from ..temporal import Doubles, bsplines
from .field import Deformation, Floats, separable
from .lbfgs import minimise

COARSEST = 20
SPACING = 5.0
TV = 0.02
EPS = 0.03
BEND = 0.1
RIDGE = 1e-5
ORDER = 2.0
NEG = 1.0
EVALS = (40, 60, 80)
PRE = 1.0
LOW = 0.25
RATIO = 1.6
LOG = None


@dataclass(frozen=True)
class Fit:
    """Where an estimate stands, so that it can be refined."""

    motion: Deformation
    image: Floats
    """``(parts, z, y, x)``, in units of the object's level."""


def _total_variation(image: Floats, axes: range) -> tuple[float, Floats]:
    """Smoothed near zero, with its gradient."""
    steps = [np.diff(image, axis=axis + 1, append=image.take([-1], axis + 1)) for axis in axes]
    size = np.sqrt(sum(step * step for step in steps) + np.float32(EPS**2))
    slope = np.zeros_like(image)
    for axis, step in zip(axes, steps, strict=True):
        slope -= np.diff(step / size, axis=axis + 1, prepend=np.float32(0))
    return float(size.sum(dtype=float)), slope


def _bending_modes(knots: int) -> tuple[Doubles, Doubles]:
    second = np.diff(np.eye(knots), 2, axis=0)
    energies, modes = np.linalg.eigh(second.T @ second)
    return np.maximum(energies, 0), modes


def _refitted(motion: Deformation, knots: tuple[int, ...], functions: int) -> Deformation:
    """The nearest field with other numbers of knots and of temporal functions."""
    positions = np.linspace(0, 1, 4 * max(*knots, *motion.coefficients.shape, functions))
    matrices = [
        np.linalg.pinv(bsplines(new, positions)) @ bsplines(old, positions)
        for new, old in zip(knots, motion.coefficients.shape[2:], strict=True)
    ]
    blank = Deformation(np.zeros((functions, 0, 0, 0, 0)), 0)
    in_time = np.linalg.pinv(blank.weights(positions)) @ motion.weights(positions)
    return replace(motion, coefficients=np.tensordot(in_time, separable(motion.coefficients, matrices), 1))


class _Level:
    """The objective at one resolution, over variables that are scaled to a similar curvature."""

    def __init__(
        self, sample: Sample, level: float, start: Fit, nonnegative: bool, runner: Runner, device: str
    ) -> None:
        weights = np.tile(np.eye(sample.parts), (len(sample.times) // sample.parts, 1))
        operator = operator_in_memory(sample.geometry, weights, available_cores(), device)
        self.operator = replace(operator, phases=sample.clock.phase(sample.times))
        self.data, self.runner, self.nonnegative = sample.projections / np.float32(level), runner, nonnegative
        shape, axes = sample.geometry.volume_shape, start.motion.axes

        own, shared = operator.rays.spectrum(len(weights) // sample.parts, shape)
        frequency = np.arange(len(own)) / len(own)
        self.ramp = (
            np.exp(-(frequency**2) / (2 * (2 * LOW) ** 2)) / (operator.rays.gain * (1 + shared / own))
        ).astype(np.float32)

        knots = tuple(min(round(n / SPACING) + 3, n) if axis in axes else 1 for axis, n in enumerate(shape))
        motion = _refitted(start.motion, knots, len(start.motion.coefficients))
        zoom = np.divide((sample.parts, *shape), start.image.shape)
        self.image = ndimage.zoom(start.image, zoom, order=1, mode="nearest", grid_mode=True)

        energies, self.modes = zip(*map(_bending_modes, knots), strict=True)
        spacing = [n / max(k - 3, 1) for n, k in zip(shape, knots, strict=True)]
        cell = math.prod(spacing)
        bending = sum(np.ix_(*(e / h**4 for e, h in zip(energies, spacing, strict=True))))
        orders = np.arange(1, len(motion.coefficients) + 1).reshape(-1, 1, 1, 1, 1) ** ORDER
        self.stiffness = cell * (BEND * 100 * bending + RIDGE) * orders
        self.voxels = np.array(shape, float)[axes].reshape(-1, 1, 1, 1)
        slopes = [np.diff(self.image, axis=axis + 1) ** 2 for axis in axes if shape[axis] > 1]
        sensitivity = max(float(np.mean([(s**2).sum() / max(s.sum(), 1e-30) for s in slopes])) / 4, 1e-3)
        self.scale = 1 / np.sqrt(PRE * sensitivity * cell * 0.5 ** len(axes) + self.stiffness)
        self.swelling_scale = 1 / math.sqrt(1 + 1e-3 * float((self.image**2).sum()))
        self.start = np.concatenate(
            [
                self.image.ravel(),
                (
                    separable(motion.coefficients * self.voxels, [m.T for m in self.modes]) / self.scale
                ).ravel(),
                [math.asin(1.8 * motion.swelling - 0.9) / self.swelling_scale],
            ],
            dtype=np.float32,
        )
        self.field_shape = motion.coefficients.shape

    def _split(self, variables: Floats) -> tuple[Floats, Doubles, float]:
        image, field = variables[: self.image.size], variables[self.image.size : -1]
        return (
            image.reshape(self.image.shape),
            field.reshape(self.field_shape) * self.scale,
            float(variables[-1]) * self.swelling_scale,
        )

    def fit(self, variables: Floats) -> Fit:
        image, spectrum, angle = self._split(variables)
        coefficients = separable(spectrum, list(self.modes)) / self.voxels
        return Fit(Deformation(coefficients, 0.5 + math.sin(angle) / 1.8), image)

    def __call__(self, variables: Floats) -> tuple[float, Floats]:
        (image, spectrum, angle), motion = self._split(variables), self.fit(variables).motion
        operator = replace(self.operator, motion=motion)
        residual = forward(operator, self.runner, image) - self.data
        weighted = filter_rows(residual, self.ramp)
        by_image, by_knots, by_swelling = gradient(operator, self.runner, image, weighted)
        variation, by_variation = _total_variation(image, motion.axes)
        negative = np.minimum(image, 0) * np.float32(NEG * self.nonnegative)
        value = TV * variation + 0.5 * (
            (residual * weighted).sum(dtype=float)
            + (negative * image).sum(dtype=float)
            + (self.stiffness * spectrum**2).sum()
        )
        by_spectrum = separable(by_knots / self.voxels, [m.T for m in self.modes]) + self.stiffness * spectrum
        slopes = [
            (by_image + np.float32(TV) * by_variation + negative).ravel(),
            (by_spectrum * self.scale).ravel(),
            [by_swelling * math.cos(angle) / 1.8 * self.swelling_scale],
        ]
        return float(value), np.concatenate(slopes, dtype=np.float32)


def estimate_motion(
    sample: Sample,
    level: float,
    start: Fit,
    nonnegative: bool,
    runner: Runner,
    device: str,
    refine: bool = False,
) -> Fit:
    """Improve ``start``: through all levels, or with ``refine`` only briefly at the finest."""
    count = 1 if refine else max(int(math.log(max(sample.geometry.volume_shape) / COARSEST, RATIO)) + 1, 1)
    fit = start
    for depth in reversed(range(count)):
        binned = sample.binned(RATIO**depth) if depth else sample
        objective = _Level(binned, level, fit, nonnegative, runner, device)
        fit = objective.fit(minimise(objective, objective.start, EVALS[min(depth, 2)]))
        if LOG:
            LOG(depth, fit)
    return fit


def no_motion(image: Floats, functions: int, planar: bool) -> Fit:
    return Fit(Deformation(np.zeros((functions, 2 if planar else 3, 1, 1, 1)), 0.5), image)
