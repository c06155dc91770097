"""Cut patches out of slices and blend them back.

``slices`` is ``(frame, slice, row, column)`` with any strides. ``rows`` and ``columns`` are
``(grid, place, 8)``: the indices that the patches at each place of each grid cover. A network's batch is
``(cell row, cell column, patch, pixel in the cell)``.
"""

import numba
import numpy as np
from numpy.typing import NDArray

from .learned import FLAT, MAX_NOISE, TEXTURED
from .weights import PATCH

Floats = NDArray[np.float32]
Indices = NDArray[np.int64]

# One signature for all strides: each plane would otherwise be compiled by itself.
_SOURCE = numba.types.Array(numba.float32, 4, "A", readonly=True)
_TARGET, _BATCH, _TABLE = numba.float32[:, :, :, :], numba.float32[:, :, :, ::1], numba.int64[:, :, ::1]
_COMMON = (_TARGET, _TABLE, _TABLE, numba.float32[:, :, ::1], _BATCH, numba.int64[:, ::1], numba.float32[::1])


@numba.njit(inline="always")
def _place(pixel: int, fold: int, batch: int) -> int:
    """Offset of a pixel of patch 0 in the batch."""
    y, x = pixel // PATCH, pixel % PATCH
    return ((y // fold * (PATCH // fold) + x // fold) * batch * fold + y % fold) * fold + x % fold


@numba.njit(inline="always")
def _subtract(
    core: Floats, frame: int, layer: int, rows: Indices, columns: Indices, change: Floats, window: Floats
) -> None:
    for y in range(PATCH):
        if 0 <= rows[y] < core.shape[2]:
            for x in range(PATCH):
                if 0 <= columns[x] < core.shape[3]:
                    core[frame, layer, np.uint64(rows[y]), np.uint64(columns[x])] -= (
                        window[y, x] * change[y * PATCH + x]
                    )


@numba.njit(
    (_SOURCE, _TABLE, _TABLE, *_COMMON, numba.float32, numba.int64),
    nogil=True,
    cache=True,
    fastmath={"reassoc", "contract"},
)
def cut_patches(
    slices: Floats,
    rows: Indices,
    columns: Indices,
    core: Floats,
    core_rows: Indices,
    core_columns: Indices,
    windows: Floats,
    cells: Floats,
    places: Indices,
    gates: Floats,
    sigma: float,
    cursor: int,
) -> tuple[int, int]:
    """Fill ``cells`` from patch number ``cursor`` on, and return the next cursor and the number filled.

    Flat patches take no room there: they are blended into ``core`` at once.
    """
    batch, fold = cells.shape[2], PATCH // cells.shape[0]
    offsets = np.array([_place(pixel, fold, batch) for pixel in range(PATCH**2)], np.uint64)
    flat = cells.reshape(-1)
    patch = np.empty(PATCH**2, np.float32)
    grids, down, across = rows.shape[0], rows.shape[1], columns.shape[1]
    total = slices.shape[0] * slices.shape[1] * grids * down * across
    count = 0
    while cursor < total and count < batch:
        rest, j = divmod(cursor, across)
        rest, grid = divmod(rest, grids)
        rest, i = divmod(rest, down)
        frame, layer = divmod(rest, slices.shape[1])
        cursor += 1
        if core_rows[grid, i, 0] >= core.shape[2] or core_columns[grid, j, 0] >= core.shape[3]:
            continue  # the tables are as long as their longest grid
        for y in range(PATCH):
            row = np.uint64(rows[grid, i, y])
            for x in range(PATCH):
                patch[y * PATCH + x] = slices[frame, layer, row, np.uint64(columns[grid, j, x])]
        mean, power = np.float32(0), np.float32(0)
        for pixel in range(PATCH**2):
            mean += patch[pixel]
        mean /= np.float32(PATCH**2)
        for pixel in range(PATCH**2):
            patch[pixel] = (patch[pixel] - mean) / sigma
            power += patch[pixel] * patch[pixel]
        gate = (np.sqrt(power / PATCH**2) - FLAT) / (TEXTURED - FLAT)
        if gate > 0:
            for pixel in range(PATCH**2):
                flat[offsets[pixel] + np.uint64(count * fold * fold)] = patch[pixel]
            places[count] = frame, layer, grid, i, j
            gates[count] = min(gate, 1.0)
            count += 1
        elif power > 0:
            _subtract(core, frame, layer, core_rows[grid, i], core_columns[grid, j], patch, windows[grid])
    return cursor, count


@numba.njit((*_COMMON, _BATCH, numba.int64), nogil=True, cache=True, fastmath={"contract"})
def blend_patches(
    core: Floats,
    core_rows: Indices,
    core_columns: Indices,
    windows: Floats,
    cells: Floats,
    places: Indices,
    gates: Floats,
    noise: Floats,
    count: int,
) -> None:
    """Take the windowed noise of the first ``count`` patches off ``core``."""
    batch, fold = cells.shape[2], PATCH // cells.shape[0]
    offsets = np.array([_place(pixel, fold, batch) for pixel in range(PATCH**2)], np.uint64)
    noisy, estimate = cells.reshape(-1), noise.reshape(-1)
    change = np.empty(PATCH**2, np.float32)
    limit = np.float32(MAX_NOISE)
    for index in range(count):
        frame, layer, grid, i, j = places[index]
        gate = gates[index]
        for pixel in range(PATCH**2):
            offset = offsets[pixel] + np.uint64(index * fold * fold)
            bounded = min(max(estimate[offset], -limit), limit)
            change[pixel] = gate * bounded + (np.float32(1) - gate) * noisy[offset]
        _subtract(core, frame, layer, core_rows[grid, i], core_columns[grid, j], change, windows[grid])
