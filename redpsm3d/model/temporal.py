"""The fixed temporal basis U, as a function of time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from redpsm3d_kernels.protocol import Doubles

IDENTITY = np.ones(())
"""Z of a local basis. It is never written out, so that nothing grows with the square of the scan's length."""


def bsplines(count: int, positions: Doubles, derivative: bool = False) -> Doubles:
    """``count`` evenly spaced B-splines that cover [0, 1], as ``(positions, count)``.

    They are cubic, or of the highest degree that fewer than four allow.
    """
    degree = min(count - 1, 3)
    spans = count - degree
    scaled = np.clip(positions, 0, 1) * spans
    first = np.minimum(scaled.astype(np.int64), spans - 1)
    t = (scaled - first)[:, None]
    values = np.ones((len(positions), 1))
    for order in range(1, degree + 1):  # de Boor's recurrence on whole-number knots
        left, right = np.pad(values, ((0, 0), (1, 0))), np.pad(values, ((0, 0), (0, 1)))
        if derivative and order == degree:
            values = (left - right) * spans
        else:
            rise = (t + order - np.arange(order + 1)) / order
            values = left * rise + right * (1 + 1 / order - rise)
    result = np.zeros((len(positions), count))
    if degree or not derivative:
        np.put_along_axis(result, first[:, None] + np.arange(degree + 1), values, axis=1)
    return result


def hats(count: int, phases: Doubles) -> tuple[NDArray[np.int64], Doubles]:
    """Linear interpolation between knots at the phases ``(k + 1/2) / count``, level beyond the outer ones.

    Returns the first knot that each phase needs, and the weights of that knot and the next.
    """
    place = np.clip(phases * count - 0.5, 0, count - 1)
    place = np.where(np.abs(place - place.round()) < 1e-9, place.round(), place)
    first = np.minimum(place.astype(np.int64), max(count - 2, 0))
    return first, np.column_stack([1 - (place - first), place - first])[:, :count]


@dataclass(frozen=True, eq=False)
class Clock:
    """Maps time onto a phase in (0, 1), over which the functions of a basis are spread evenly."""

    instants: Doubles
    """The distinct measured times, in order."""
    phases: Doubles
    """Of each instant. ``pacing.py`` makes them follow the views."""

    @classmethod
    def by_steps(cls, instants: Doubles, steps: Doubles | None = None) -> "Clock":
        """Phases in proportion to ``steps``, by default those in time. A long pause is shortened."""
        count = len(instants)
        if count == 1:
            return cls(instants, np.array([0.5]))
        steps = np.diff(instants) if steps is None else steps
        elapsed = np.append(0, np.cumsum(np.minimum(steps, np.median(steps) * max(4, count / 8))))
        return cls(instants, (elapsed / elapsed[-1] * (count - 1) + 0.5) / count)

    def phase(self, times: ArrayLike) -> Doubles:
        return np.interp(np.atleast_1d(np.asarray(times, float)), self.instants, self.phases)


@dataclass(frozen=True)
class TemporalBasis:
    """``size`` functions of the phase: ``"dct"`` (DCT-II), ``"spline"`` (cubic B-splines) or ``"local"`` (hats).

    Only the first two have a ``roughness`` and ``modes``.
    """

    kind: str
    size: int

    def __call__(self, phases: Doubles) -> Doubles:
        if self.kind == "spline":
            return bsplines(self.size, phases)
        if self.kind == "local":
            (first, weights), values = hats(self.size, phases), np.zeros((len(phases), self.size))
            np.put_along_axis(values, first[:, None] + np.arange(weights.shape[1]), weights, axis=1)
            return values
        orders = np.arange(self.size)
        return np.cos(np.pi * np.outer(phases, orders)) * np.where(orders, np.sqrt(2), 1)

    @cached_property
    def roughness(self) -> Doubles:
        """``(size, size)``: the mean square slope over π², so that the k-th cosine scores k²."""
        if self.kind == "dct":
            return np.diag(np.arange(self.size) ** 2.0)
        slopes = bsplines(self.size, self._phases, derivative=True) / np.pi
        return slopes.T @ slopes / len(slopes)

    @property
    def _phases(self) -> Doubles:
        return (np.arange(32 * self.size) + 0.5) / (32 * self.size)

    @cached_property
    def modes(self) -> Doubles:
        """``(size, size)``: combinations with unit mean square, orthogonal, from the constant to the roughest."""
        if self.kind == "dct":
            return np.eye(self.size)
        values = self(self._phases)
        whiten = np.linalg.inv(np.linalg.cholesky(values.T @ values / len(values))).T
        modes = whiten @ np.linalg.eigh(whiten.T @ self.roughness @ whiten)[1]
        return modes * np.sign(self(np.zeros(1)) @ modes)
