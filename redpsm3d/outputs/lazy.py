"""A result as a Dask array."""

import uuid
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
from numpy.typing import NDArray

from ..result import Result
from ..tiling import Region

_CHUNK_VOXELS = 1 << 22
_CHUNK_EDGE = 512


@dataclass(frozen=True, eq=False)
class _Frames:
    result: Result
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    ndim = 4

    def __getitem__(self, index: Region) -> NDArray[Any]:
        """Dask may fuse a user's integers and slices into a chunk's; then only that part is rendered."""
        shape = np.broadcast_to(False, self.shape)[index].shape
        if 0 in shape:
            return np.empty(shape, self.dtype)
        times = np.atleast_1d(self.result.times[index[0]])
        return np.reshape([self.result.frame(time, index[1:]) for time in times], shape)


def lazy_frames(result: Result) -> dask.array.Array:
    """``(t, z, y, x)``. A chunk is a slab of one frame, as viewers step through z and time."""
    depth, height, width = result.geometry.volume_shape
    rows, columns = (-(-size // -(-size // _CHUNK_EDGE)) for size in (height, width))
    dtype = np.dtype(np.complex64 if len(result._movie.weights(result.times[0])) == 2 else np.float32)
    return dask.array.from_array(
        _Frames(result, (len(result.times), depth, height, width), dtype),
        chunks=(1, min(depth, _CHUNK_VOXELS // (rows * columns)), rows, columns),
        name=f"frames-{uuid.uuid4().hex}",
        fancy=False,
        meta=np.empty((0, 0, 0, 0), dtype),
    )
