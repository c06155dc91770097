"""Detector windows as the CPU kernels hold them: weighted, with a zero margin, and usually transposed.

A canvas is ``(views, lines, positions)``. Lines are detector columns, so that rows are contiguous like the
voxels along z; in the planar layout, lines are rows. Footprints that miss the window land in the margin.
"""

import numpy as np
from numpy.typing import NDArray

from .protocol import Floats
from .simd import (
    LANES,
    Pointer,
    add_transposed,
    address,
    advance,
    compiled,
    inlined,
    kernel,
    load,
    ramp,
    square_root,
    store,
    transpose,
)


@compiled
def move_transposed(
    source: Pointer,
    source_stride: int,
    target: Pointer,
    target_stride: int,
    rows: int,
    columns: int,
    add: bool,
) -> None:
    """Write a matrix transposed, or add it so."""
    for row in range(0, rows, LANES):
        for column in range(0, columns, LANES):
            here = advance(source, row * source_stride + column)
            there = advance(target, column * target_stride + row)
            if row + LANES > rows or column + LANES > columns:
                for i in range(min(LANES, rows - row)):
                    for j in range(min(LANES, columns - column)):
                        at = j * target_stride + i
                        there[at] = here[i * source_stride + j] + (there[at] if add else np.float32(0))
            elif add:
                add_transposed(here, source_stride, there, target_stride)
            else:
                transpose(here, source_stride, there, target_stride)


@inlined
def _weigh(source: Pointer, target: Pointer, columns: int, q: Pointer, row: int) -> None:
    """Copy a row of pixels, times ``|Q (r, c, 1)|``."""
    a, b, c = q[0] * row + q[2], q[3] * row + q[5], q[6] * row + q[8]
    a, b, c, whole = np.float32(a), np.float32(b), np.float32(c), columns & -LANES
    for column in range(0, whole, LANES):
        at = ramp() + column
        x, y, z = q[1] * at + a, q[4] * at + b, q[7] * at + c
        store(target, column, load(source, column) * square_root(x * x + y * y + z * z))
    for column in range(whole, columns):
        last = np.float32(column)
        u, v, w = q[1] * last + a, q[4] * last + b, q[7] * last + c
        target[column] = source[column] * np.sqrt(u * u + v * v + w * w)


@kernel
def exchange(
    windows: Floats,
    canvas: Floats,
    band: Floats,
    obliquity: Floats,
    margin: tuple[int, int],
    transposed: bool,
    to_canvas: bool,
) -> None:
    """Copy between ``windows`` and the inside of ``canvas``, times each pixel's obliquity.

    ``obliquity`` is Q for indices: it has the half pixel to a pixel's centre in it. ``band`` has room for 16 rows.
    """
    views, rows, columns = windows.shape
    stride, no = canvas.shape[2], np.bool_(False)
    for view in range(views):
        q = advance(address(obliquity), 9 * view)
        inside = advance(address(canvas), (view * canvas.shape[1] + margin[0]) * stride + margin[1])
        for first in range(0, rows, LANES):
            count = min(LANES, rows - first)
            if transposed and not to_canvas:
                move_transposed(advance(inside, first), stride, address(band), columns, columns, count, no)
            for row in range(first, first + count):
                pixels = advance(address(windows), (view * rows + row) * columns)
                line = (
                    advance(address(band), (row - first) * columns)
                    if transposed
                    else advance(inside, row * stride)
                )
                _weigh(pixels if to_canvas else line, line if to_canvas else pixels, columns, q, row)
            if transposed and to_canvas:
                move_transposed(address(band), columns, advance(inside, first), stride, count, columns, no)


@kernel
def match_slices(windows: Floats, slices: Floats, rising: NDArray[np.float64], to_slices: bool) -> None:
    """Add what each slice sees of a window's rows to ``slices``, or the adjoint to ``windows``.

    ``rising`` is each view's rows to a slice, and the row at which the first slice starts.
    """
    views, rows, columns = windows.shape
    for view in range(views):
        step, base = rising[view]
        for z in range(slices.shape[1]):
            low = base + z * step
            for row in range(max(int(low), 0), min(int(low + step) + 1, rows)):
                share = np.float32((min(low + step, row + 1) - max(low, row)) / step)
                if share > 1e-7:
                    pixels, voxels = windows[view, row], slices[view, z]
                    source, target = (pixels, voxels) if to_slices else (voxels, pixels)
                    for column in range(columns):
                        target[column] += share * source[column]
