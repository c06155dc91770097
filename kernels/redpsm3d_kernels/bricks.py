"""Bricks of voxels, staged as vectors of 16 points, each with its position, its K values and its motion field.

The lanes of a vector lie far apart in the brick, so that their footprints seldom overlap.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .protocol import Floats
from .simd import (
    LANES,
    Pointer,
    Vec,
    add_transposed,
    address,
    advance,
    compiled,
    inlined,
    load,
    splat,
    store,
    transpose,
)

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


@inlined
def _lane_step(voxels: NDArray[np.int64], first: int) -> int:
    """If each lane of 16 vectors holds 16 neighbours in memory, evenly spaced from lane to lane, that step; else 0."""
    step = voxels[first, 1] - voxels[first, 0]
    for lane in range(LANES):
        start = voxels[first, 0] + lane * step
        if voxels[first, lane] != start or voxels[first + LANES - 1, lane] != start + LANES - 1:
            return 0
    return int(step)


@compiled
def stage(volumes: Floats, voxels: NDArray[np.int64], vectors: int, staged: Floats, add_back: bool) -> None:
    """Copy ``(channel, voxel)`` to ``staged``, which is ``(vector, channel, lane)``; or move its sums back."""
    stride = staged.shape[1] * LANES
    for first in range(0, vectors, LANES):
        count = min(LANES, vectors - first)
        step = _lane_step(voxels, first) if count == LANES else 0
        for channel in range(len(volumes)):
            volume, block = row_of(volumes, channel), advance(vector_of(staged, first), channel * LANES)
            if step and add_back:
                add_transposed(block, stride, advance(volume, voxels[first, 0]), step)
            elif step:
                transpose(advance(volume, voxels[first, 0]), step, block, stride)
            for vector in range(0 if step else count):
                lanes, indices = advance(block, vector * stride), row_of(voxels, first + vector)
                for lane in range(LANES):
                    if not add_back:
                        lanes[lane] = volume[indices[lane]] if indices[lane] >= 0 else 0
                    elif indices[lane] >= 0:
                        volume[indices[lane]] += lanes[lane]
            for vector in range(count if add_back else 0):
                store(block, vector * stride, splat(0))


@compiled
def stage_brick(operands: Operands, index: int, with_values: bool) -> int:
    """Fill the scratch with a brick's points and field, and its values if asked. Return the number of vectors."""
    tile, field, shape, edge, voxels, scratch = operands[:6]
    vectors = _index_brick(_brick(index, shape, edge), shape, voxels, scratch[0])
    stage(field, voxels, vectors, scratch[2], np.bool_(False))
    # Padding comes last. It moves with the first voxel, so that it casts no shadow of its own
    for point in range(LANES * vectors - 1, 0, -1):
        lane, vector = divmod(point, vectors)
        if voxels[vector, lane] >= 0:
            break
        for channel in range(len(field)):
            scratch[2][vector, channel, lane] = scratch[2][0, channel, 0]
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
def row_of(table: NDArray[Any], row: int) -> Pointer:
    return advance(address(table), row * table.shape[1])
