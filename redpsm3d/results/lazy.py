"""A result as a Dask array."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

_CHUNK_VOXELS = 1 << 22
_CHUNK_EDGE = 512

Render = Callable[[float, Any], NDArray[Any]]
"""From a time and a NumPy index of the volume to that part of the frame."""


@dataclass(frozen=True, eq=False)
class LazyFrames:
    """``(t, z, y, x)``. Only what is sliced is rendered."""

    render: Render
    times: Doubles
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    ndim = 4

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: Any) -> NDArray[Any]:
        index = index if isinstance(index, tuple) else (index,)
        shape = np.broadcast_to(False, self.shape)[index].shape
        if 0 in shape:
            return np.empty(shape, self.dtype)
        times = np.atleast_1d(self.times[index[0]])
        return np.reshape([self.render(time, index[1:]) for time in times], shape)


def lazy_frames(
    render: Render, times: Doubles, volume_shape: tuple[int, ...], dtype: np.dtype[Any]
) -> dask.array.Array:
    """``(t, z, y, x)``. A chunk is a slab of one frame, as viewers step through z and time."""
    depth, height, width = volume_shape
    rows, columns = (-(-size // -(-size // _CHUNK_EDGE)) for size in (height, width))
    return dask.array.from_array(
        LazyFrames(render, times, (len(times), depth, height, width), dtype),
        chunks=(1, min(depth, _CHUNK_VOXELS // (rows * columns)), rows, columns),
        name=f"frames-{uuid.uuid4().hex}",
        fancy=False,
        meta=np.empty((0, 0, 0, 0), dtype),
    )
