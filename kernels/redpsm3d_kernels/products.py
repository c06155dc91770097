"""Inner products between stacks of volumes."""

import numpy as np
from numpy.typing import NDArray

from . import memory
from .mixing import ROUNDING, nonzero_ranges
from .protocol import Floats
from .simd import LANES, Pointer, address, advance, inlined, kernel, load, splat, store

_RUN = 512  # voxels of each volume at a time: they stay in the cache


@inlined
def _dot(a: Pointer, b: Pointer, count: int, lanes: Pointer) -> None:
    """Add to 16 partial sums."""
    p = q = splat(0)
    whole = count & -2 * LANES
    for at in range(0, whole, 2 * LANES):
        p, q = p + load(a, at) * load(b, at), q + load(a, at + LANES) * load(b, at + LANES)
    store(lanes, 0, load(lanes, 0) + (p + q))
    for at in range(whole, count):
        lanes[0] += a[at] * b[at]


@kernel
def _inner(a: Floats, b: Floats, ranges: NDArray[np.int64], lanes: Floats, out: NDArray[np.float64]) -> None:
    """Sixteen runs are summed in float32, and those sums in float64."""
    voxels = a.shape[1]
    for start in range(0, voxels, _RUN):
        spill = start // _RUN % 16 == 15 or start + _RUN >= voxels
        for i in range(len(a)):
            for j in range(ranges[i, 0], ranges[i, 1]):
                sums = advance(address(lanes), (i * len(b) + j) * LANES)
                left, right = advance(address(a), i * voxels + start), advance(address(b), j * voxels + start)
                _dot(left, right, min(_RUN, voxels - start), sums)
                for lane in range(LANES if spill else 0):
                    out[i, j] += sums[lane]
                    sums[lane] = 0


def inner(a: Floats, b: Floats, weights: NDArray[np.floating] | None = None) -> NDArray[np.float64]:
    """``⟨a[i], b[j]⟩`` for all i and j, times ``weights[i, j]``. Those that weigh nothing are skipped."""
    left, right = (
        memory.read_only(np.asarray(stack, np.float32)).reshape(len(stack), -1) for stack in (a, b)
    )
    out = np.zeros((len(a), len(b)))
    weights = out + 1 if weights is None else weights
    if left.shape[1] != right.shape[1] or weights.shape != out.shape:
        raise ValueError(f"Stacks {a.shape} and {b.shape} do not fit weights {weights.shape}.")
    _inner(left, right, nonzero_ranges(weights, ROUNDING), memory.zeros(*out.shape, LANES), out)
    return out * weights
