"""Averaging over voxels that touch and change together, and never across a gap between them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Floats

from ...storage.tiling import Region, corner_of, split, widened, within

_TOGETHER = 1.0  # frames
_VOXELS_AT_ONCE = 1 << 15

Voxels = tuple[NDArray[np.int64], ...]


@dataclass(frozen=True, eq=False)
class Pool:
    """The chosen voxels of a tile and of its halo."""

    voxels: Voxels
    inner: NDArray[np.bool_]
    """Which of them lie in the tile."""
    passes: list[Any]
    """Sparse matrices. Each mixes a voxel with its two neighbours along one axis."""

    @property
    def inner_voxels(self) -> Voxels:
        return tuple(index[self.inner] for index in self.voxels)


def _mixing(numbers: NDArray[np.int32], places: Floats, axis: int) -> Any:
    lined = np.moveaxis(numbers, axis, 0)
    both = (lined[:-1] >= 0) & (lined[1:] >= 0)
    low, high = lined[:-1][both], lined[1:][both]
    linked = np.abs(places[low] - places[high]) < _TOGETHER
    low, high, own = low[linked], high[linked], np.arange(len(places))
    rows, columns = np.concatenate([low, own, high]), np.concatenate([high, own, low])
    shares = (1 / np.bincount(rows)[rows]).astype(np.float32)
    return scipy.sparse.csr_array((shares, (rows, columns)), (len(places),) * 2)


def pools(place: Floats, chosen: NDArray[np.bool_], region: Region, halo: list[int]) -> Iterator[Pool]:
    """They cover the ``chosen`` voxels in ``region``. A voxel is averaged with those within ``halo`` of it."""
    depth = min(region[0].stop - region[0].start, 32)
    for tile in split(region, (depth, *[math.isqrt(_VOXELS_AT_ONCE // depth)] * 2)):
        if not chosen[tile].any():
            continue
        wide = widened(tile, halo, place.shape)
        here = chosen[wide]
        numbers, inner = np.full(here.shape, -1, np.int32), np.zeros(here.shape, bool)
        numbers[here], inner[within(tile, wide)] = np.arange(np.count_nonzero(here)), True
        mixing = {axis: _mixing(numbers, place[wide][here], axis) for axis in range(3) if halo[axis]}
        voxels = tuple(index + start for index, start in zip(here.nonzero(), corner_of(wide), strict=True))
        yield Pool(voxels, inner[here], list(mixing.values()) * max(halo))


def pooled(pool: Pool, values: Floats) -> Floats:
    """From a row for each of the pool's voxels to one for each that is ``inner``."""
    for mixing in pool.passes:
        values = mixing @ values
    return values[pool.inner]
