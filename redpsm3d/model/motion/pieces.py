"""Cutting a region into pieces that are cheap to carry along a motion field.

The field's global reach would give a thin slice a halo of twice the largest displacement anywhere, at any
time. Here a piece gets only the halo that the field needs near it, at one instant.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from redpsm3d_kernels.protocol import Doubles, Floats
from redpsm3d_kernels.separable import separable

from ...storage.tiling import Region, corner_of, shape_of, widened
from ..temporal import bsplines
from .field import Deformation

CARRY_BYTES = 80 << 19
"""What carrying one piece takes: about twenty arrays of its size, halo included."""

_CARRIED_VOXELS = CARRY_BYTES // 80
_SMALLEST_EDGE = 16
_FAR = 16  # voxels; following a shift changes the rounding of the answer, so a short one is left to the halo
_INTERPOLATION = 3  # voxels


@dataclass(frozen=True, eq=False)
class _Local(Deformation):
    """A field less a whole number of voxels, with a reach that holds for one piece at one instant."""

    shift: Doubles
    local_reach: Doubles

    def reach(self, shape: tuple[int, ...]) -> Doubles:
        return self.local_reach

    def at(
        self, phase: float, shape: tuple[int, ...], region: Region, slope_axis: int | None = None
    ) -> Floats:
        field = super().at(phase, shape, region, slope_axis)
        if slope_axis is None and self.shift.any():
            field -= self.shift.astype(np.float32)[:, None, None, None]
        return field


def _extremes(knots: Doubles, shape: tuple[int, ...], box: Region) -> tuple[Doubles, Doubles]:
    """Bounds on each component over ``box``, from four samples a knot and the curvature between them."""
    matrices = []
    for count, size, part in zip(knots.shape[1:], shape, box, strict=True):
        first, last = (part.start + 0.5) / size, (part.stop - 0.5) / size
        matrices.append(bsplines(count, np.linspace(first, last, int(4 * count * (last - first)) + 2)))
    values = separable(knots, matrices).reshape(3, -1)
    slack = sum(np.abs(np.diff(knots, 2, axis)).max(axis=(1, 2, 3), initial=0) for axis in (1, 2, 3)) / 128
    return values.min(axis=1) - slack, values.max(axis=1) + slack


def _source(moved: Region, reach: Doubles, shape: tuple[int, ...]) -> Region:
    return widened(moved, [int(far) + _INTERPOLATION if far else 0 for far in reach], shape)


def _localise(
    motion: Deformation, phase: float, shape: tuple[int, ...], piece: Region
) -> tuple[Deformation, Region]:
    """Each box holds all that reaches the piece, so the field's range over it gives a smaller such box."""
    source = _source(piece, motion.reach(shape), shape)
    if math.prod(shape_of(source)) <= max(1.5 * math.prod(shape_of(piece)), 1 << 14):
        return motion, piece
    moves = np.arange(3) >= motion.axes.start
    knots = np.zeros((3, *motion.coefficients.shape[2:]))
    knots[moves] = np.tensordot(motion.weights(np.array([phase]))[0], motion.coefficients, 1)
    knots *= np.array(shape)[:, None, None, None]
    corner = np.array(corner_of(piece))
    for _ in range(3):
        low, high = _extremes(knots, shape, source)
        shift = np.round((low + high) / 2)
        shift = np.clip(shift * (np.abs(shift) > _FAR), corner + shape_of(piece) - shape, corner)
        reach = (np.maximum(high - shift, shift - low) + 1e-3) * moves
        moved = tuple(slice(p.start - int(by), p.stop - int(by)) for p, by in zip(piece, shift, strict=True))
        source = _source(moved, reach, shape)
    own = {field.name: getattr(motion, field.name) for field in fields(motion)}
    return _Local(**own, shift=shift, local_reach=reach), moved


def local_pieces(
    motion: Deformation, phase: float, shape: tuple[int, ...], region: Region
) -> Iterator[tuple[Region, Deformation, Region]]:
    """Parts of ``region``, each with a field and a region that render it at ``phase`` in bounded memory."""
    edges = shape_of(region)
    if math.prod(edges) <= _CARRIED_VOXELS:
        local, moved = _localise(motion, phase, shape, region)
        source = _source(moved, local.reach(shape), shape)
        if math.prod(shape_of(source)) <= _CARRIED_VOXELS or max(edges) <= _SMALLEST_EDGE:
            yield region, local, moved
            return
    axis = int(np.argmax(edges))
    start, stop = region[axis].start, region[axis].stop
    for half in (slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)):
        yield from local_pieces(motion, phase, shape, (*region[:axis], half, *region[axis + 1 :]))
