"""Linear combinations of a stack of volumes, in one pass over memory."""

import numpy as np
from numpy.typing import NDArray

from .protocol import Floats
from .simd import LANES, address, advance, aligned_zeros, kernel, load, maximum, read_only, splat, store

_RUN = 4 * LANES
_ROUNDING = 1e-12  # of a row's largest weight: what is left of a zero after inverting a matrix

Strides = tuple[int, int, int]


def nonzero_ranges(weights: NDArray[np.floating]) -> NDArray[np.int64]:
    """For each row, the first column that is not zero and the one after the last."""
    used = np.zeros((len(weights), weights.shape[1] + 1), bool)
    used[:, :-1] = weights != 0
    return np.stack([used.argmax(axis=1), (used * np.arange(1, used.shape[1] + 1)).max(axis=1)], axis=1)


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
    sums = advance(address(held), inputs * _RUN)
    for z in range(shape[0]):
        for y in range(shape[1]):
            for x in range(0, shape[2], _RUN):
                count = min(_RUN, shape[2] - x)
                whole = count & -LANES
                for k in range(inputs):
                    row = advance(
                        address(source),
                        k * source_strides[0] + z * source_strides[1] + y * source_strides[2] + x,
                    )
                    copy = advance(address(held), k * _RUN)
                    for at in range(0, whole, LANES):
                        store(copy, at, maximum(lowest, load(row, at)))
                    if whole and whole < count:
                        store(copy, count - LANES, maximum(lowest, load(row, count - LANES)))
                    for at in range(0 if whole else count):
                        copy[at] = lowest if row[at] < lowest else row[at]
                for k in range(outputs):
                    a = b = c = d = splat(0)
                    for j in range(ranges[k, 0], ranges[k, 1]):
                        w, run = matrix[k, j], advance(address(held), j * _RUN)
                        a, b = a + w * load(run, 0), b + w * load(run, LANES)
                        c, d = c + w * load(run, 2 * LANES), d + w * load(run, 3 * LANES)
                    store(sums, 0, a)
                    store(sums, LANES, b)
                    store(sums, 2 * LANES, c)
                    store(sums, 3 * LANES, d)
                    row = advance(
                        address(target),
                        k * target_strides[0] + z * target_strides[1] + y * target_strides[2] + x,
                    )
                    for at in range(0, whole, LANES):
                        store(row, at, load(sums, at) + load(row, at) if adding else load(sums, at))
                    for at in range(whole, count):
                        row[at] = sums[at] + row[at] if adding else sums[at]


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
    if source[0].flags.c_contiguous and target[0].flags.c_contiguous:
        source, target = (array.reshape(len(array), 1, 1, -1) for array in (source, target))
    size = np.abs(matrix)
    ranges = nonzero_ranges(size * ~(size < _ROUNDING * size.max(axis=1, keepdims=True)))
    _mix(
        np.array(matrix, np.float32, order="C"),
        ranges,
        read_only(source[0, 0, 0]),
        tuple(stride // 4 for stride in source.strides[:3]),
        target[0, 0, 0],
        tuple(stride // 4 for stride in target.strides[:3]),
        target.shape[1:],
        np.float32(lowest),
        adding,
        aligned_zeros(len(source) + 1, _RUN),
    )
