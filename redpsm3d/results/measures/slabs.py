"""The pieces in which a measure that uses the projections fits a memory budget."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from ...runtime.budget import MiB
from ...storage.tiling import Region, shape_of, split, widened
from ..budget import room_in
from .frames import Frames
from .residuals import Residuals
from .steps import RIM

_POOL_REACH = {2: 6, 3: 3}  # voxels, by the number of axes: about 50 and 100 voxels share their readings
_VOXEL_BYTES = 64
_WORKING_BYTES = 128 * MiB  # for one tile of steps, or one pool
_SLAB, _SMALLEST_EDGE = 16, 32
_LARGEST_SLAB = 1 << 24  # voxels; a thicker one would save little


def pool_halo(frames: Frames) -> list[int]:
    return frames.halo(_POOL_REACH[max(len(frames.axes), 2)])


def _bytes_of(frames: Frames, residuals: Residuals | None, region: Region, box: Sequence[int]) -> int:
    """What a piece of ``region`` with this shape takes."""
    halo = [2 * reach + RIM for reach in pool_halo(frames)]
    ends = [split(region, (box[0], *shape_of(region)[1:]))[at] for at in (0, -1)]
    views = max(residuals.bytes_for(widened(end, halo, frames.shape)) for end in ends) if residuals else 0
    voxels = math.prod(min(n + 2 * more, size) for n, more, size in zip(box, halo, frames.shape, strict=True))
    return _WORKING_BYTES + frames.movie.rendering_bytes + views + _VOXEL_BYTES * voxels


def _smallest(region: Region) -> list[int]:
    return list(map(min, shape_of(region), (_SLAB, _SMALLEST_EDGE, _SMALLEST_EDGE)))


def least_bytes(residuals: Residuals, region: Region) -> int:
    return _bytes_of(residuals.frames, residuals if residuals.scan else None, region, _smallest(region))


def usual_bytes(residuals: Residuals, region: Region) -> int:
    """For pieces of a million voxels."""
    depth = min(shape_of(region)[0], _SLAB)
    return _bytes_of(residuals.frames, residuals, region, (depth, *[math.isqrt((1 << 20) // depth)] * 2))


def slabs_of(frames: Frames, residuals: Residuals | None, region: Region, memory: Any) -> list[Region]:
    """Wide slabs, as every piece of a slab has to project all of it."""
    need = partial(_bytes_of, frames, residuals, region)
    box, least = list(shape_of(region)), _smallest(region)
    room = room_in(memory, need(least))
    while box != least and (need(box) > room or (box[0] > least[0] and math.prod(box) > _LARGEST_SLAB)):
        axis = 0 if box[0] > least[0] else 1 if box[1] - least[1] >= box[2] - least[2] else 2
        box[axis] = max(-(-box[axis] // 2), least[axis])
    return split(region, box)
