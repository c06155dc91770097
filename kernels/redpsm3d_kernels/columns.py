"""The fast path: upright geometry, no motion.

A column of voxels along z falls on two or three detector columns, stretched evenly along the rows. So
backprojection blends those columns into one line and resamples it; projection resamples, then spreads.
Blocks of columns are staged z-innermost, and eight views at a time are contracted with the K volumes.
"""

import numpy as np
from numpy.typing import NDArray

from .protocol import Floats
from .simd import (
    LANES,
    Pointer,
    Vec,
    absolute,
    add_quads,
    address,
    advance,
    floor,
    gather,
    inlined,
    kernel,
    load,
    load_quads,
    lookup,
    maximum,
    minimum,
    ramp,
    splat,
    store,
)

GROUP = 8
"""Views contracted together."""
FOOTPRINT = 8 * LANES
"""Floats that describe 16 columns in one view."""
_LINE, _LEFT, _RIGHT, _BASE, _STEP, _MASS, _INVERSE = range(0, 7 * LANES, LANES)
_MAX_PERMUTED_STEP = 1.85  # 16 intervals and their three taps then fit a window of 32


@inlined
def _footprints(matrix: Pointer, y: int, x: int, lines: int, line_margin: int, out: Pointer) -> None:
    """Where columns ``x`` to ``x + 15`` of row ``y`` fall on the canvas."""
    xs = ramp() + x
    inverse = 1 / (matrix[10] * xs + (matrix[9] * y + matrix[11]))
    centre = (matrix[6] * xs + (matrix[5] * y + matrix[7])) * inverse
    width = maximum(absolute(matrix[5] - centre * matrix[9]), absolute(matrix[6] - centre * matrix[10]))
    width = minimum(width * inverse, line_margin - 2)
    left = minimum(maximum(centre - 0.5 * width + line_margin, 0), lines - line_margin)
    step = matrix[0] * inverse
    store(out, _LINE, floor(left))
    store(out, _LEFT, left - floor(left))
    store(out, _RIGHT, left - floor(left) + width)
    store(out, _BASE, (matrix[2] * xs + (matrix[1] * y + matrix[3])) * inverse - 0.5 * step)
    store(out, _STEP, step)
    store(out, _MASS, inverse * inverse / width)
    store(out, _INVERSE, 1 / step)


@inlined
def _integrate(source: Pointer, start: float, step: np.float32, strides: Vec) -> Vec:
    """Integrals of the step function ``source`` over 16 consecutive intervals from ``start`` (≥ 0)."""
    first = np.int64(start)
    window = advance(source, first)
    low = strides + np.float32(start - first)
    inside = low - floor(low)
    head = minimum(1 - inside, step)
    rest = step - head
    if step <= 1:
        return head * lookup(window, low, 0) + rest * lookup(window, low, 1)
    if step <= _MAX_PERMUTED_STEP:
        body = minimum(rest, 1)
        return (
            head * lookup(window, low, 0)
            + body * lookup(window, low, 1)
            + (rest - body) * lookup(window, low, 2)
        )
    total = head * gather(window, low)
    for tap in range(1, np.int64(step) + 2):
        body = minimum(rest, 1)
        total += body * gather(advance(window, tap), low)
        rest -= body
    return total


@inlined
def _rows_reached(base: float, step: float, depth: int, rows: int) -> tuple[int, int]:
    """The vectors of rows that a column reaches, as a range of rows."""
    first = np.int64(min(max(base, 0.0), rows)) & -LANES
    return first, np.int64(min(max(base + step * depth + 1, 0.0), rows))


@inlined
def _transpose(voxels: Pointer, offsets: Pointer, columns: Pointer, stride: int, add_back: bool) -> None:
    """``_stage`` for 16 columns of 16 voxels; ``offsets`` steps through the slices."""
    for x in range(0, LANES, 4):
        row, at = advance(voxels, x), advance(columns, x * stride)
        if add_back:
            add_quads(row, offsets, load(at, 0), load(at, stride), load(at, 2 * stride), load(at, 3 * stride))
            quad = (splat(0), splat(0), splat(0), splat(0))
        else:
            quad = load_quads(row, offsets)
        for column in range(4):
            store(at, column * stride, quad[column])


@kernel
def _stage(tile: Floats, staged: Floats, y0: int, x0: int, ranks: tuple[int, int], add_back: bool) -> None:
    """Copy a block of columns to ``staged``, which is ``(y, x, K, z)``; or move its sums to the tile."""
    _, depth, height, width = tile.shape
    count, stride, plane = min(LANES, width - x0), staged.shape[2] * staged.shape[3], height * width
    whole = depth & -LANES if count == LANES and plane < 1 << 26 else 0
    offsets = (np.arange(LANES) * plane).astype(np.int32)
    for k in range(ranks[0], ranks[1]):
        for z in range(0, depth, LANES):
            for y in range(min(staged.shape[0], height - y0)):
                voxels = advance(address(tile), (k * depth + z) * plane + (y0 + y) * width + x0)
                columns = advance(address(staged), y * LANES * stride + k * staged.shape[3] + z)
                if z < whole:
                    _transpose(voxels, address(offsets), columns, stride, add_back)
                    continue
                for dz in range(min(LANES, depth - z)):
                    for x in range(count):
                        if add_back:
                            voxels[dz * plane + x] += columns[x * stride + dz]
                        columns[x * stride + dz] = 0 if add_back else voxels[dz * plane + x]


@inlined
def _contract(
    column: Pointer, weights: Pointer, first: int, last: int, depth: int, out: Pointer, stride: int
) -> None:
    """``out[view] = Σ_k weights[k, view] · column[k]`` for a group of views."""
    for z in range(0, depth, LANES):
        a = b = c = d = e = f = g = h = splat(0)
        for k in range(first, last):
            value, w = load(column, k * depth + z), advance(weights, k * GROUP)
            a, b, c, d = a + value * w[0], b + value * w[1], c + value * w[2], d + value * w[3]
            e, f, g, h = e + value * w[4], f + value * w[5], g + value * w[6], h + value * w[7]
        store(out, z, a)
        store(out, z + stride, b)
        store(out, z + 2 * stride, c)
        store(out, z + 3 * stride, d)
        store(out, z + 4 * stride, e)
        store(out, z + 5 * stride, f)
        store(out, z + 6 * stride, g)
        store(out, z + 7 * stride, h)


@inlined
def _distribute(column: Pointer, weights: Pointer, first: int, last: int, depth: int, seen: Pointer) -> None:
    """The adjoint of ``_contract``."""
    for z in range(0, depth, LANES):
        a, b, c = load(seen, z), load(seen, z + depth), load(seen, z + 2 * depth)
        d, e, f = load(seen, z + 3 * depth), load(seen, z + 4 * depth), load(seen, z + 5 * depth)
        g, h = load(seen, z + 6 * depth), load(seen, z + 7 * depth)
        for k in range(first, last):
            w = advance(weights, k * GROUP)
            total = load(column, k * depth + z) + a * w[0] + b * w[1] + c * w[2] + d * w[3]
            store(column, k * depth + z, total + e * w[4] + f * w[5] + g * w[6] + h * w[7])


@inlined
def _spread(values: Pointer, depth: int, footprint: Pointer, image: Pointer, rows: int, stride: int) -> None:
    """Project one contracted column. ``values`` has zero margins."""
    base, inverse = np.float64(footprint[_BASE]), footprint[_INVERSE]
    # The exact reciprocal places the vectors, so that both directions agree to float32 rounding.
    exact = 1.0 / np.float64(footprint[_STEP])
    first, last = _rows_reached(base, footprint[_STEP], depth, rows)
    margin = np.int64(LANES * inverse) + 2
    source, strides = advance(values, -margin), ramp() * inverse
    right, mass = footprint[_RIGHT], footprint[_MASS]
    line = advance(image, np.int64(footprint[_LINE]) * stride)
    one = np.float32(1)
    head, body = mass * (min(right, one) - footprint[_LEFT]), mass * min(max(right - one, np.float32(0)), one)
    lines = np.int64(right) + 1
    start = max((first - base) * exact + margin, 0.0)
    for row in range(first, last, LANES):
        value = _integrate(source, start, inverse, strides)
        start += LANES * exact
        store(line, row, load(line, row) + value * head)
        store(line, row + stride, load(line, row + stride) + value * body)
        for more in range(2, lines):
            at = row + more * stride
            store(line, at, load(line, at) + value * (mass * min(right - np.float32(more), one)))


@inlined
def _blend(footprint: Pointer, depth: int, image: Pointer, rows: int, stride: int, out: Pointer) -> None:
    """Blend the detector columns under one voxel column into the line ``out``."""
    first, last = _rows_reached(np.float64(footprint[_BASE]), footprint[_STEP], depth, rows)
    right, mass = footprint[_RIGHT], footprint[_MASS] * footprint[_INVERSE]
    line = advance(image, np.int64(footprint[_LINE]) * stride)
    one = np.float32(1)
    head, body = mass * (min(right, one) - footprint[_LEFT]), mass * min(max(right - one, np.float32(0)), one)
    lines = np.int64(right) + 1
    for row in range(first, last, LANES):
        value = load(line, row) * head + load(line, row + stride) * body
        for more in range(2, lines):
            value += load(line, row + more * stride) * (mass * min(right - np.float32(more), one))
        store(out, row, value)


@inlined
def _resample(line: Pointer, rows: int, footprint: Pointer, depth: int, out: Pointer) -> None:
    """What each voxel of a column sees of a blended line, which has zero margins."""
    step = footprint[_STEP]
    margin = np.int64(LANES * step) + 2
    source, strides = advance(line, -margin), ramp() * step
    start = np.float64(footprint[_BASE]) + margin
    for z in range(0, depth, LANES):
        store(out, z, _integrate(source, start, step, strides) if 0 <= start < rows + margin else splat(0))
        start += LANES * np.float64(step)


@kernel
def sweep(
    tile: Floats,
    canvas: Floats,
    line_margin: int,
    matrices: Floats,
    weights: Floats,
    ranks: NDArray[np.int64],
    scratch: tuple[Floats, Floats, Floats, Floats],
    margin: int,
    adjoint: bool,
) -> None:
    """Project ``tile`` onto ``canvas``, or add the adjoint to ``tile``.

    ``weights`` is ``(groups, K, GROUP)``, and ``ranks`` the range of k that is not zero in each group.
    The scratch arrays start as zeros: the staged block; footprints for a group; a group of lines with
    ``margin`` floats on both sides; and a group of columns.
    """
    staged, footprints, lines, seen = scratch
    views, line_count, rows = canvas.shape
    _, _, height, width = tile.shape
    rank, depth = staged.shape[2:]
    used = (ranks[:, 0].min(), ranks[:, 1].max())
    inside, stride = advance(address(lines), margin), lines.shape[1]
    for y0 in range(0, height, staged.shape[0]):
        for x0 in range(0, width, LANES):
            if not adjoint:
                _stage(tile, staged, y0, x0, used, adjoint)
            for group in range(len(weights)):
                count = min(GROUP, views - group * GROUP)
                psi = advance(address(weights), group * rank * GROUP)
                first, last = ranks[group, 0], ranks[group, 1]
                images = advance(address(canvas), group * GROUP * line_count * rows)
                for y in range(min(staged.shape[0], height - y0)):
                    for view in range(count):
                        matrix = advance(address(matrices), (group * GROUP + view) * 12)
                        out = advance(address(footprints), view * FOOTPRINT)
                        _footprints(matrix, y0 + y, x0, line_count, line_margin, out)
                    for x in range(min(LANES, width - x0)):
                        column = advance(address(staged), (y * LANES + x) * rank * depth)
                        footprint = advance(address(footprints), x)
                        if adjoint:
                            for view in range(count):
                                here = advance(footprint, view * FOOTPRINT)
                                image = advance(images, view * line_count * rows)
                                _blend(here, depth, image, rows, rows, advance(inside, view * stride))
                            for view in range(count):
                                here = advance(footprint, view * FOOTPRINT)
                                out = advance(address(seen), view * depth)
                                _resample(advance(inside, view * stride), rows, here, depth, out)
                            _distribute(column, psi, first, last, depth, address(seen))
                        else:
                            _contract(column, psi, first, last, depth, inside, stride)
                            for view in range(count):
                                here = advance(footprint, view * FOOTPRINT)
                                image = advance(images, view * line_count * rows)
                                _spread(advance(inside, view * stride), depth, here, image, rows, rows)
            if adjoint:
                _stage(tile, staged, y0, x0, used, adjoint)
