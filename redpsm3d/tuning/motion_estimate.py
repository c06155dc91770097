"""Finding the motion field from the projections, coarse to fine.

At each level, a reference image and the field together minimise a ramp-weighted misfit, plus the image's total
variation and the field's bending. Only the field is kept: the solver makes the image that users see.

The image is in units of the object's level and the field in voxels, and the ramp makes the misfit about half the
squared error of the image. So the weights below hold for any scan.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles, Floats
from redpsm3d_kernels.separable import separable

from ..constants import TUNED
from ..geometry.rays import filter_rows
from ..model.motion.field import Deformation
from ..model.temporal import bsplines
from ..projector.projection import forward, gradient, operator_in_memory
from ..runtime.scheduling import Runner, available_cores
from .lbfgs import minimise
from .reduction import ReducedScan

_COARSEST = 18  # voxels along the longest edge
_LEVEL_RATIO = 1.6
_EVALUATIONS = (30, 40, 60)  # at the finest level, the next, and all others
_SWELLING_SPAN = 0.55  # around 1/2: a little beyond 0 and 1, so that both can be reached


@dataclass(frozen=True)
class Fit:
    """Where an estimate stands, so that it can be refined."""

    motion: Deformation
    image: Floats
    """``(parts, z, y, x)``, in units of the object's level."""


def no_motion(image: Floats, functions: int, planar: bool) -> Fit:
    coefficients = np.zeros((functions, 2 if planar else 3, 1, 1, 1))
    return Fit(Deformation(coefficients, 0.5, modes=np.eye(functions)), image)


def _total_variation(image: Floats, axes: range) -> tuple[float, Floats]:
    """Smoothed near zero, with its gradient."""
    steps = [np.diff(image, axis=axis + 1, append=image.take([-1], axis + 1)) for axis in axes]
    size = np.sqrt(sum(step * step for step in steps) + np.float32(TUNED.motion_field.variation_corner**2))
    slope = np.zeros_like(image)
    for axis, step in zip(axes, steps, strict=True):
        slope -= np.diff(step / size, axis=axis + 1, prepend=np.float32(0))
    return float(size.sum(dtype=float)), slope


def _bending_modes(knots: int) -> tuple[Doubles, Doubles]:
    second = np.diff(np.eye(knots), 2, axis=0)
    energies, modes = np.linalg.eigh(second.T @ second)
    return np.maximum(energies, 0), modes


def _with_knots(motion: Deformation, knots: tuple[int, ...]) -> Deformation:
    """The nearest field with other numbers of knots."""
    before = motion.coefficients.shape[2:]
    positions = np.linspace(0, 1, 4 * max(*knots, *before))
    matrices = [
        np.linalg.pinv(bsplines(new, positions)) @ bsplines(old, positions)
        for new, old in zip(knots, before, strict=True)
    ]
    return replace(motion, coefficients=separable(motion.coefficients, matrices))


def _principal_modes(motion: Deformation, prune: bool) -> tuple[Deformation, Doubles]:
    """The same field along its principal temporal modes, and how much to penalise each.

    Most motion follows one or two temporal modes, and spare ones would only fit noise: the less of a mode there is,
    the more it costs.
    """
    flat = motion.coefficients.reshape(len(motion.coefficients), -1)
    if not flat.any():
        return motion, np.arange(1.0, len(flat) + 1) ** 2
    energies, turn = np.linalg.eigh(flat @ flat.T)
    shares = np.maximum(energies, 0) / energies.max()
    kept = np.flatnonzero(shares >= TUNED.motion_field.spare_mode * prune)[::-1]
    assert motion.modes is not None
    turned = np.tensordot(turn[:, kept].T, motion.coefficients, 1)
    return replace(motion, coefficients=turned, modes=motion.modes @ turn[:, kept]), (
        shares[kept] + TUNED.motion_field.spare_mode
    ) ** -0.75


class _Level:
    """The objective at one resolution, over variables that are scaled to a similar curvature."""

    def __init__(
        self,
        sample: ReducedScan,
        level: float,
        start: Fit,
        penalties: Doubles,
        nonnegative: bool,
        runner: Runner,
        device: str,
    ) -> None:
        views, shape, axes = (
            len(sample.times) // sample.parts,
            sample.geometry.volume_shape,
            start.motion.axes,
        )
        operator = operator_in_memory(
            sample.geometry, np.tile(np.eye(sample.parts), (views, 1)), available_cores(), device
        )
        self.operator = replace(operator, phases=sample.clock.phase(sample.times))
        self.data, self.runner, self.nonnegative = sample.projections / np.float32(level), runner, nonnegative
        self.sample, (own, shared) = sample, operator.rays.spectrum(views, shape)
        self.ramp = np.exp(-0.5 * np.linspace(0, 1, len(own)) ** 2) / (
            operator.rays.gain * (1 + shared / own)
        )
        zoom = np.divide((sample.parts, *shape), start.image.shape)
        self.image = ndimage.zoom(start.image, zoom, order=1, mode="nearest", grid_mode=True)

        # The field's variables are its bending modes, in which the penalty is diagonal
        knots = tuple(
            min(round(n / TUNED.motion_field.knot_spacing) + 3, n) if axis in axes else 1
            for axis, n in enumerate(shape)
        )
        self.motion = _with_knots(start.motion, knots)
        energies, self.modes = zip(*map(_bending_modes, knots), strict=True)
        spacing = [n / max(k - 3, 1) for n, k in zip(shape, knots, strict=True)]
        bending = sum(np.ix_(*(e / h**4 for e, h in zip(energies, spacing, strict=True))))
        self.stiffness = (
            math.prod(spacing)
            * (TUNED.motion_field.bending * bending + TUNED.motion_field.drift)
            * penalties.reshape(-1, 1, 1, 1, 1)
        )
        self.voxels = np.array(shape, float)[axes].reshape(-1, 1, 1, 1)
        slopes = [np.diff(self.image, axis=axis + 1) ** 2 for axis in axes]
        sensitivity = max(float(np.mean([(s**2).sum() / max(s.sum(), 1e-30) for s in slopes])) / 4, 1e-3)
        self.scale = 1 / np.sqrt(sensitivity * math.prod(spacing) * 0.5 ** len(axes) + self.stiffness)
        self.swelling_scale = 1 / math.sqrt(1 + 1e-3 * float((self.image**2).sum()))

    def _to_modes(self, values: Doubles) -> Doubles:
        return separable(values, [modes.T for modes in self.modes])

    def start(self) -> Floats:
        spectrum = self._to_modes(self.motion.coefficients * self.voxels)
        angle = math.asin(np.clip((self.motion.swelling - 0.5) / _SWELLING_SPAN, -0.95, 0.95))
        return np.concatenate(
            [self.image.ravel(), (spectrum / self.scale).ravel(), [angle / self.swelling_scale]],
            dtype=np.float32,
        )

    def _split(self, variables: Floats) -> tuple[Floats, Doubles, float]:
        image, field = variables[: self.image.size], variables[self.image.size : -1]
        spectrum = field.reshape(self.motion.coefficients.shape) * self.scale
        return image.reshape(self.image.shape), spectrum, float(variables[-1]) * self.swelling_scale

    def fit(self, variables: Floats) -> Fit:
        image, spectrum, angle = self._split(variables)
        coefficients = separable(spectrum, list(self.modes)) / self.voxels
        return Fit(
            replace(self.motion, coefficients=coefficients, swelling=0.5 + _SWELLING_SPAN * math.sin(angle)),
            image,
        )

    def __call__(self, variables: Floats) -> tuple[float, Floats]:
        (image, spectrum, angle), motion = self._split(variables), self.fit(variables).motion
        operator = replace(self.operator, motion=motion)
        residual = forward(operator, self.runner, image) - self.data
        weighted = self.sample.whitened(filter_rows(self.sample.whitened(residual), self.ramp))
        by_image, by_knots, by_swelling = gradient(operator, self.runner, image, weighted)
        variation, by_variation = _total_variation(image, motion.axes)
        negative = np.minimum(image, 0) * np.float32(self.nonnegative)
        squares = (
            (residual * weighted).sum(dtype=float)
            + (negative**2).sum(dtype=float)
            + (self.stiffness * spectrum**2).sum()
        )
        slopes: list[Any] = [
            (by_image + np.float32(TUNED.motion_field.variation) * by_variation + negative).ravel(),
            ((self._to_modes(by_knots / self.voxels) + self.stiffness * spectrum) * self.scale).ravel(),
            [by_swelling * _SWELLING_SPAN * math.cos(angle) * self.swelling_scale],
        ]
        return float(squares / 2 + TUNED.motion_field.variation * variation), np.concatenate(
            slopes, dtype=np.float32
        )


def estimate_motion(
    sample: ReducedScan,
    level: float,
    start: Fit,
    nonnegative: bool,
    runner: Runner,
    device: str,
    refine: bool = False,
) -> Fit:
    """Improve ``start``: through all levels, or with ``refine`` at the finest alone."""
    longest = max(sample.geometry.volume_shape)
    count = 1 if refine else max(int(math.log(longest / _COARSEST, _LEVEL_RATIO)) + 1, 2)
    fit = start
    for depth in reversed(range(count)):
        motion, penalties = _principal_modes(fit.motion, prune=depth == 0)
        binned = sample.binned(_LEVEL_RATIO**depth) if depth else sample
        objective = _Level(binned, level, replace(fit, motion=motion), penalties, nonnegative, runner, device)
        fit = objective.fit(minimise(objective, objective.start(), _EVALUATIONS[min(depth, 2)]))
    return replace(fit, motion=_principal_modes(fit.motion, prune=True)[0])
