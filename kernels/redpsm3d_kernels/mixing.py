"""Linear combinations of a stack of volumes, in one pass over memory."""

import numpy as np
from numpy.typing import NDArray

from . import memory
from .protocol import Floats
from .simd import LANES, Pointer, address, advance, inlined, kernel, load, maximum, prefetch, splat, store

_RUN = 4 * LANES
ROUNDING = 1e-12
"""Of a row's largest weight: what is left of a zero after inverting a matrix."""

Strides = tuple[int, int, int]


def nonzero_ranges(weights: NDArray[np.floating], negligible: float = 0) -> NDArray[np.int64]:
    """For each row, the first column that is not zero and the one after the last."""
    size, used = np.abs(weights), np.zeros((len(weights), weights.shape[1] + 1), bool)
    used[:, :-1] = ~(size <= negligible * size.max(axis=1, keepdims=True, initial=0))
    return np.stack([used.argmax(axis=1), (used * np.arange(1, used.shape[1] + 1)).max(axis=1)], axis=1)


@inlined
def _row(corner: Floats, strides: Strides, k: int, z: int, y: int, x: int) -> Pointer:
    return advance(address(corner), k * strides[0] + z * strides[1] + y * strides[2] + x)


@inlined
def _ahead(strides: Strides, runs: int) -> int:
    """How far on the values lie that are needed a few runs later."""
    return 2 * _RUN if runs > 8 else strides[2] * (1 if runs > 1 else 3)


@kernel
def _mix(
    matrix: Floats,
    ranges: NDArray[np.int64],
    source: Floats,
    source_strides: Strides,
    target: Floats,
    target_strides: Strides,
    shape: tuple[int, int, int],
    lowest: np.float32,
    adding: bool,
    held: Floats,
) -> None:
    """A run of each volume is copied to ``held`` first: their addresses often share a set of the cache."""
    outputs, inputs = matrix.shape
    sums, runs = advance(address(held), inputs * _RUN), -(-shape[2] // _RUN)
    source_ahead, target_ahead = _ahead(source_strides, runs), _ahead(target_strides, runs)
    for z in range(shape[0]):
        for y in range(shape[1]):
            for x in range(0, shape[2], _RUN):
                count = min(_RUN, shape[2] - x)
                for k in range(inputs):
                    row, copy = _row(source, source_strides, k, z, y, x), advance(address(held), k * _RUN)
                    for at in range(0, count if count >= LANES else 0, LANES):
                        prefetch(row, source_ahead + at)
                        last = min(at, count - LANES)
                        store(copy, last, maximum(lowest, load(row, last)))
                    for at in range(count if count < LANES else 0):
                        copy[at] = lowest if row[at] < lowest else row[at]
                for k in range(outputs):
                    a = b = c = d = splat(0)
                    for j in range(ranges[k, 0], ranges[k, 1]):
                        w, run = address(matrix)[k * inputs + j], advance(address(held), j * _RUN)
                        a, b = a + w * load(run, 0), b + w * load(run, LANES)
                        c, d = c + w * load(run, 2 * LANES), d + w * load(run, 3 * LANES)
                    store(sums, 0, a)
                    store(sums, LANES, b)
                    store(sums, 2 * LANES, c)
                    store(sums, 3 * LANES, d)
                    row = _row(target, target_strides, k, z, y, x)
                    for at in range(0, count & -LANES, LANES):
                        prefetch(row, target_ahead + at)
                        store(row, at, load(sums, at) + load(row, at) if adding else load(sums, at))
                    for at in range(count & -LANES, count):
                        row[at] = sums[at] + row[at] if adding else sums[at]


def _copied(matrix: NDArray[np.floating], source: Floats, target: Floats, adding: bool) -> bool:
    """Do the work if the ``matrix`` only copies, adds or subtracts. NumPy is three times as quick at that."""
    sign = matrix[0, 0]
    if abs(sign) != 1 or not np.array_equal(matrix, sign * np.eye(len(matrix))):
        return False
    if adding:
        (np.add if sign > 0 else np.subtract)(target, source, out=target)
    else:
        (np.positive if sign > 0 else np.negative)(source, out=target)
    return True


def mix(
    matrix: NDArray[np.floating], source: Floats, target: Floats, adding: bool, lowest: float = -np.inf
) -> None:
    """Write or add ``matrix @ max(source, lowest)`` to ``target``, along the first of ``(k, z, y, x)``.

    Both may be parts of larger arrays, if ``target``'s x is contiguous.
    """
    if source.shape != (matrix.shape[1], *target.shape[1:]) or len(target) != len(matrix):
        raise ValueError(f"A matrix {matrix.shape} cannot turn {source.shape} into {target.shape}.")
    if source.dtype != np.float32 or source.strides[3] != 4:
        source = source.astype(np.float32, order="C")
    if lowest == -np.inf and _copied(matrix, source, target, adding):
        return
    if source[0].flags.c_contiguous and target[0].flags.c_contiguous:
        source, target = (array.reshape(len(array), 1, 1, -1) for array in (source, target))
    _mix(
        np.array(matrix, np.float32, order="C"),
        nonzero_ranges(matrix, ROUNDING),
        memory.read_only(source[0, 0, 0]),
        tuple(stride // 4 for stride in source.strides[:3]),
        target[0, 0, 0],
        tuple(stride // 4 for stride in target.strides[:3]),
        target.shape[1:],
        np.float32(lowest),
        adding,
        memory.zeros(len(source) + 1, _RUN),
    )
