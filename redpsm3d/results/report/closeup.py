"""Slices of a box at full resolution, for the measures that samples of the voxels cannot give."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from ...storage.tiling import Region, box_as_text, shape_of, whole
from ..excerpt import shown
from ..measures.tracking import Tracking
from ..result import Result

_TIMED_VALUES = 1 << 26  # voxels times frames
_READ_SLICES = 9  # for the times of one, with their halo
_WIDEST = 640


@dataclass(frozen=True, eq=False)
class Closeup:
    """It offers what the charts use of a ``Preview``."""

    result: Result
    box: Region
    at: tuple[int, ...]
    """The voxel where the slices cross."""

    @classmethod
    def for_timing(cls, result: Result, at: tuple[int, ...]) -> "Closeup":
        """The whole volume if that is quick to time, and otherwise a part of the slice across z."""
        shape, voxels = result.geometry.volume_shape, _TIMED_VALUES // len(result._movie.resolved_times)
        if math.prod(shape) <= voxels and max(shape) <= _WIDEST:
            return cls(result, whole(shape), at)
        return cls.of_slice(result, at, min(math.isqrt(voxels // min(shape[0], _READ_SLICES)) + 1, _WIDEST))

    @classmethod
    def of_slice(cls, result: Result, at: tuple[int, ...], edge: int = _WIDEST) -> "Closeup":
        """A part of the one across z."""
        shape = result.geometry.volume_shape
        starts = [max(min(middle - edge // 2, n - edge), 0) for middle, n in zip(at, shape, strict=True)]
        plane = (slice(start, min(start + edge, n)) for start, n in zip(starts[1:], shape[1:], strict=True))
        return cls(result, (slice(at[0], at[0] + 1), *plane), at)

    @classmethod
    def for_tracking(cls, result: Result, at: tuple[int, ...]) -> "Closeup":
        """What one block of the registration covers."""
        return cls(result, Tracking(result._frames(result._movie)).block_around(at), at)

    @property
    def part(self) -> str | None:
        """The box as ``--region`` takes it, unless it is the whole volume."""
        if shape_of(self.box) == self.result.geometry.volume_shape:
            return None
        return box_as_text(self.box)

    @property
    def normals(self) -> list[int]:
        return [axis for axis in range(3) if np.delete(shape_of(self.box), axis).min() > 1] or [0]

    @property
    def bounds(self) -> Doubles:
        """``(3, 2)``: the box's faces, in mm from the volume's centre."""
        geometry, ends = self.result.geometry, np.array([[part.start, part.stop] for part in self.box])
        return (ends - np.array(geometry.volume_shape)[:, None] / 2) * np.array(geometry.voxel_size)[:, None]

    def voxel(self, axis: int) -> int:
        return min(max(self.at[axis], self.box[axis].start), self.box[axis].stop - 1)

    def _plane(self, normal: int) -> tuple[slice | int, ...]:
        return (*self.box[:normal], self.voxel(normal), *self.box[normal + 1 :])

    def cut(self, values: Doubles, normal: int) -> Doubles:
        """The slice of an array that holds the box."""
        return values.take(self.voxel(normal) - self.box[normal].start, normal)

    def section(self, time: float, normal: int) -> NDArray[np.float32]:
        return shown(self.result.frame(time, self._plane(normal)))

    def displacement(self, time: float, normal: int) -> NDArray[np.float32]:
        return self.result.displacement(time, self._plane(normal))

    def strain(self, time: float, normal: int) -> NDArray[np.float32]:
        return self.result.strain(time, self._plane(normal))

    def match(self, time: float, normal: int) -> NDArray[np.float32]:
        return self.result._matched("match", time, self._plane(normal))
