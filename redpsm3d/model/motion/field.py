"""A smooth displacement field with few parameters: B-splines in space, a few functions of time."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Doubles, Floats
from redpsm3d_kernels.separable import separable

from ...storage.arrays import read_table
from ...storage.stores import Store
from ...storage.tiling import Region, shape_of
from ..temporal import TemporalBasis, bsplines


@lru_cache(maxsize=256)
def _splines(knots: int, size: int, start: int, stop: int, derivative: bool) -> Floats:
    return bsplines(knots, (np.arange(start, stop) + 0.5) / size, derivative).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Deformation:
    """``u(x, t) = Σ_j φ_j(t) · (coefficients[j] as a B-spline over the volume)(x)``.

    The φ_j have zero mean, so the reference frame is the sample's mean shape. Lengths are fractions of the
    volume's edges, so one field serves every voxel size.
    """

    coefficients: Doubles
    """``(J, axes, knots z, knots y, knots x)``. The axes are z, y, x; or y, x if slices are separate problems."""
    swelling: float
    """0 if voxels keep their mass as they stretch, 1 if they keep their density."""
    modes: Doubles | None = field(default=None, kw_only=True)
    """``(B, J)``: each φ_j as a combination of the B smoothest splines of zero mean. By default, they are those."""

    @property
    def axes(self) -> range:
        return range(3 - self.coefficients.shape[1], 3)

    def weights(self, phases: Doubles) -> Doubles:
        """φ_j at these phases, as ``(phases, J)``."""
        modes = np.eye(len(self.coefficients)) if self.modes is None else self.modes
        basis = _temporal_basis(len(modes))
        return basis(phases) @ basis.modes[:, 1:] @ modes

    @cached_property
    def _largest(self) -> Doubles:
        weights = self.weights(np.linspace(0, 1, 97))
        return np.max([np.abs(np.tensordot(w, self.coefficients, 1)).max(axis=(1, 2, 3)) for w in weights], 0)

    def reach(self, shape: tuple[int, ...]) -> Doubles:
        """A bound, in voxels along each axis, on how far any part of a voxel is carried."""
        reach = np.zeros(3)
        reach[self.axes] = self._largest * np.array(shape)[self.axes] * 1.02 + 1
        return reach

    def _matrices(self, shape: tuple[int, ...], region: Region, slope_axis: int | None) -> list[Floats]:
        return [
            _splines(knots, size, part.start, part.stop, axis == slope_axis)
            for axis, (knots, size, part) in enumerate(
                zip(self.coefficients.shape[2:], shape, region, strict=True)
            )
        ]

    def factors(self, shape: tuple[int, ...], region: Region) -> tuple[Floats, list[Floats]]:
        """What a back end expands into the field ``(J, displacements then strains, z, y, x)``."""
        parts = self.coefficients.astype(np.float32)
        lengths = np.array(shape, np.float32)[self.axes, None, None, None]
        matrices = [self._matrices(shape, region, axis) for axis in [*[None] * len(self.axes), *self.axes]]
        return np.concatenate([parts * lengths, parts], 1), list(map(np.array, zip(*matrices, strict=True)))

    def to_knots(self, shape: tuple[int, ...], region: Region, field: Floats) -> Doubles:
        """The adjoint of expanding the ``factors``."""
        result = np.empty(self.coefficients.shape)
        for index, axis in enumerate(self.axes):
            plain, sloped = ([m.T for m in self._matrices(shape, region, which)] for which in (None, axis))
            result[:, index] = separable(field[:, index], plain) * shape[axis]
            result[:, index] += separable(field[:, len(self.axes) + index], sloped)
        return result

    def at(
        self, phase: float, shape: tuple[int, ...], region: Region, slope_axis: int | None = None
    ) -> Floats:
        """The displacement in voxels at one instant, as ``(3, z, y, x)``; or its derivative along an axis."""
        now = np.tensordot(self.weights(np.array([phase]))[0], self.coefficients, 1)
        now *= np.array(shape)[self.axes, None, None, None] / (1 if slope_axis is None else shape[slope_axis])
        result = np.zeros((3, *shape_of(region)), np.float32)
        result[self.axes.start :] = separable(
            now.astype(np.float32), self._matrices(shape, region, slope_axis)
        )
        return result


@lru_cache(maxsize=16)
def _temporal_basis(functions: int) -> TemporalBasis:
    return TemporalBasis("spline", functions + 1)


def stored_motion(store: Store, settings: dict[str, Any]) -> Deformation | None:
    if settings["motion"] == "off":
        return None
    modes = read_table(store, "motion_courses")
    return Deformation(read_table(store, "motion"), settings["swelling"], modes=modes)
