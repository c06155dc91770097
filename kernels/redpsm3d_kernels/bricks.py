"""Bricks of voxels, staged as vectors of 16 points, each with its position, its K values and its motion field.

The lanes of a vector lie far apart in the brick, so that their footprints seldom overlap.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .protocol import Floats
from .simd import LANES, Pointer, Vec, address, advance, compiled, inlined, load, splat, store

Brick = tuple[int, int, int, int, int, int]
"""Its first voxel and its shape."""


class Operands(NamedTuple):
    """What ``sweep`` and ``gradient`` both work on."""

    tile: Floats
    """``(channel, voxel)`` over ``shape``, as is ``field``."""
    field: Floats
    shape: tuple[int, ...]
    edge: tuple[int, ...]
    """Of a brick."""
    voxels: NDArray[np.int64]
    """Room for the flat index of each point of a brick."""
    scratch: tuple[Floats, ...]
    """A brick's points, values and field, and a batch of footprints. They start as zeros."""
    canvas: Floats
    margin: tuple[int, int]
    tables: tuple[Floats, ...]
    """Each view's matrix, K weights and J weights."""
    ranges: NDArray[np.int64]
    """Each view's span of k and of j that is not zero."""
    scale: np.float32
    swelling: np.float32
    planar: bool


@inlined
def brick_count(shape: tuple[int, ...], edge: tuple[int, ...]) -> int:
    return -(-shape[0] // edge[0]) * -(-shape[1] // edge[1]) * -(-shape[2] // edge[2])


@inlined
def _brick(index: int, shape: tuple[int, int, int], edge: tuple[int, int, int]) -> Brick:
    across, deep = -(-shape[2] // edge[2]), -(-shape[1] // edge[1])
    z, y, x = index // (across * deep) * edge[0], index // across % deep * edge[1], index % across * edge[2]
    return z, y, x, min(edge[0], shape[0] - z), min(edge[1], shape[1] - y), min(edge[2], shape[2] - x)


@compiled
def _index_brick(brick: Brick, shape: tuple[int, int, int], voxels: NDArray[np.int64], points: Floats) -> int:
    """Fill in each point's position and flat index (−1 for padding). Return the number of vectors."""
    z0, y0, x0, depth, height, width = brick
    vectors = -(-depth * height * width // LANES)
    for vector in range(vectors):
        for lane in range(LANES):
            voxels[vector, lane] = -1
            points[vector, 0, lane], points[vector, 1, lane], points[vector, 2, lane] = z0, y0, x0
    vector = lane = 0
    for z in range(z0, z0 + depth):
        for y in range(y0, y0 + height):
            for x in range(x0, x0 + width):
                voxels[vector, lane] = (z * shape[1] + y) * shape[2] + x
                points[vector, 0, lane], points[vector, 1, lane], points[vector, 2, lane] = z, y, x
                vector += 1
                if vector == vectors:
                    vector, lane = 0, lane + 1
    return vectors


@compiled
def stage(volumes: Floats, voxels: NDArray[np.int64], vectors: int, staged: Floats, add_back: bool) -> None:
    """Copy ``(channel, voxel)`` to ``staged``, which is ``(vector, channel, lane)``; or move its sums back."""
    for channel in range(len(volumes)):
        volume = advance(address(volumes), channel * volumes.shape[1])
        for vector in range(vectors):
            lanes = advance(address(staged), (vector * staged.shape[1] + channel) * LANES)
            indices = advance(address(voxels), vector * LANES)
            for lane in range(LANES):
                if not add_back:
                    lanes[lane] = volume[indices[lane]] if indices[lane] >= 0 else 0
                    continue
                if indices[lane] >= 0:
                    volume[indices[lane]] += lanes[lane]
                lanes[lane] = 0


@compiled
def stage_brick(operands: Operands, index: int, with_values: bool) -> int:
    """Fill the scratch with a brick's points and field, and its values if asked. Return the number of vectors."""
    tile, field, shape, edge, voxels, scratch = operands[:6]
    vectors = _index_brick(_brick(index, shape, edge), shape, voxels, scratch[0])
    stage(field, voxels, vectors, scratch[2], np.bool_(False))
    if with_values:
        stage(tile, voxels, vectors, scratch[1], np.bool_(False))
    return vectors


@inlined
def contract(values: Pointer, weights: Pointer, first: int, last: int) -> Vec:
    total = splat(0)
    for k in range(first, last):
        total += weights[k] * load(values, k * LANES)
    return total


@inlined
def distribute(values: Pointer, weights: Pointer, first: int, last: int, stride: int, seen: Vec) -> None:
    for k in range(first, last):
        store(values, k * stride, load(values, k * stride) + weights[k] * seen)


@inlined
def vector_of(staged: Floats, vector: int) -> Pointer:
    return advance(address(staged), vector * staged.shape[1] * LANES)


@inlined
def row_of(table: Floats, view: int) -> Pointer:
    return advance(address(table), view * table.shape[1])
