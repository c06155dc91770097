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
    any_above,
    compiled,
    floor,
    gather,
    inlined,
    kernel,
    load,
    load_quads,
    lookup,
    maximum,
    minimum,
    prefetch,
    ramp,
    splat,
    store,
    store_offsets,
)

GROUP = 8
"""Views contracted together."""
FOOTPRINT = 8 * LANES
"""Floats that describe 16 columns in one view."""
_LINE, _LEFT, _RIGHT, _BASE, _STEP, _MASS, _INVERSE = range(0, 7 * LANES, LANES)
_FRACTION_BITS = 32
_ONE = 1 << _FRACTION_BITS
_ALIGNED = _ONE >> 22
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
def _integrate(source: Pointer, start: int, step: np.float32, taps: int) -> Vec:
    """Integrals of the step function ``source`` over 16 consecutive intervals. ``start`` is in fixed point."""
    if taps == 1:
        return load(source, (start + _ALIGNED) >> _FRACTION_BITS)
    window = advance(source, start >> _FRACTION_BITS)
    low = ramp() * step + np.float32(start & (_ONE - 1)) * np.float32(1 / _ONE)
    head = minimum(1 - (low - floor(low)), step)
    rest = step - head
    if taps == 2:
        return head * lookup(window, low, 0) + rest * lookup(window, low, 1)
    if taps == 3:
        body = minimum(rest, 1)
        return (
            head * lookup(window, low, 0)
            + body * lookup(window, low, 1)
            + (rest - body) * lookup(window, low, 2)
        )
    total = head * gather(window, low)
    while any_above(rest, 0):
        window = advance(window, 1)
        total += minimum(maximum(rest, 0), 1) * gather(window, low)
        rest -= 1
    return total


@inlined
def _taps(step: np.float32, start: int) -> int:
    """1 where slices and rows coincide, as is usual in parallel beam; 0 for any number."""
    if step == 1 and (start + _ALIGNED) & (_ONE - 1) < 2 * _ALIGNED:
        return 1
    return 2 if step <= 1 else 3 if step <= _MAX_PERMUTED_STEP else 0


@inlined
def _shares(left: np.float32, right: np.float32, mass: np.float32) -> tuple[np.float32, np.float32]:
    """What an interval that starts in one line gives to it and to the next."""
    zero, one = np.float32(0), np.float32(1)
    return mass * (min(right, one) - left), mass * min(max(right - one, zero), one)


@inlined
def _rows_reached(base: float, step: float, depth: int, rows: int) -> tuple[int, int]:
    """The vectors of rows that a column reaches, as a range of rows."""
    first = int(min(max(base, 0.0), rows)) & -LANES
    return first, int(min(max(base + step * depth + 1, 0.0), rows))


@inlined
def _transpose(
    voxels: Pointer,
    plane: int,
    columns: Pointer,
    stride: int,
    square: Pointer,
    offsets: Pointer,
    add_back: bool,
) -> None:
    """``_stage`` for 16 columns of 16 voxels. Going through ``square`` touches each distant cache line once."""
    for z in range(LANES):
        store(square, z * LANES, splat(0) if add_back else load(voxels, z * plane))
        prefetch(voxels, z * plane + LANES)
    for x in range(0, LANES, 4):
        row, at = advance(square, x), advance(columns, x * stride)
        if add_back:
            add_quads(row, offsets, load(at, 0), load(at, stride), load(at, 2 * stride), load(at, 3 * stride))
            quad = (splat(0), splat(0), splat(0), splat(0))
        else:
            quad = load_quads(row, offsets)
        for column in range(4):
            store(at, column * stride, quad[column])
    for z in range(LANES if add_back else 0):
        store(voxels, z * plane, load(voxels, z * plane) + load(square, z * LANES))


@compiled
def _stage(
    tile: Floats, staged: Floats, square: Pointer, y0: int, x0: int, ranks: tuple[int, int], add_back: bool
) -> None:
    """Copy a block of columns to ``staged``, which is ``(y, x, K, z)``; or move its sums to the tile."""
    _, depth, height, width = tile.shape
    count, stride, plane = min(LANES, width - x0), staged.shape[2] * staged.shape[3], height * width
    whole = depth & -LANES if count == LANES else 0
    offsets = advance(square, LANES * LANES)
    store_offsets(offsets, ramp(), LANES, splat(0))
    for k in range(ranks[0], ranks[1]):
        for z in range(0, depth, LANES):
            for y in range(min(staged.shape[0], height - y0)):
                voxels = advance(address(tile), (k * depth + z) * plane + (y0 + y) * width + x0)
                columns = advance(address(staged), y * LANES * stride + k * staged.shape[3] + z)
                if z < whole:
                    _transpose(voxels, plane, columns, stride, square, offsets, add_back)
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
def _spread_rows(
    source: Pointer,
    start: int,
    pace: int,
    step: np.float32,
    taps: int,
    line: Pointer,
    stride: int,
    reached: tuple[int, int],
    shares: tuple[np.float32, np.float32],
) -> None:
    row = reached[0]
    while row < reached[1]:
        value = _integrate(source, start, step, taps)
        store(line, row, load(line, row) + value * shares[0])
        store(line, row + stride, load(line, row + stride) + value * shares[1])
        row, start = row + LANES, start + pace


@inlined
def _spread(values: Pointer, depth: int, footprint: Pointer, image: Pointer, rows: int) -> None:
    """Project one contracted column, two lines at a time. ``values`` has zero margins."""
    base, step = np.float64(footprint[_BASE]), footprint[_INVERSE]
    exact = _ONE / np.float64(footprint[_STEP])  # places the vectors as the adjoint does, to float32 rounding
    reached, margin = _rows_reached(base, footprint[_STEP], depth, rows), np.int64(LANES * step) + 2
    source, pace = advance(values, -margin), np.int64(LANES * exact)
    start = max(int((reached[0] - base) * exact) + margin * _ONE, 0)
    line, left, right = advance(image, np.int64(footprint[_LINE]) * rows), footprint[_LEFT], footprint[_RIGHT]
    while right > 0:
        shares, taps = _shares(left, right, footprint[_MASS]), _taps(step, start)
        # A constant number of taps gives each case a loop without branches
        if taps == 1:
            _spread_rows(source, start, pace, step, 1, line, rows, reached, shares)
        elif taps == 2:
            _spread_rows(source, start, pace, step, 2, line, rows, reached, shares)
        elif taps == 3:
            _spread_rows(source, start, pace, step, 3, line, rows, reached, shares)
        else:
            _spread_rows(source, start, pace, step, 0, line, rows, reached, shares)
        line, left, right = advance(line, 2 * rows), np.float32(0), right - np.float32(2)


@inlined
def _blend(footprint: Pointer, depth: int, image: Pointer, rows: int, out: Pointer) -> None:
    """Blend the detector columns under one voxel column into the line ``out``."""
    first, last = _rows_reached(np.float64(footprint[_BASE]), footprint[_STEP], depth, rows)
    right, mass = footprint[_RIGHT], footprint[_MASS] * footprint[_INVERSE]
    line, shares = advance(image, np.int64(footprint[_LINE]) * rows), _shares(footprint[_LEFT], right, mass)
    row = first
    while row < last:
        store(out, row, load(line, row) * shares[0] + load(line, row + rows) * shares[1])
        row += LANES
    while right > 2:
        line, right, row = advance(line, 2 * rows), right - np.float32(2), first
        shares = _shares(np.float32(0), right, mass)
        while row < last:
            store(out, row, load(out, row) + load(line, row) * shares[0] + load(line, row + rows) * shares[1])
            row += LANES


@inlined
def _resample_rows(
    source: Pointer, start: int, limit: int, step: np.float32, taps: int, depth: int, out: Pointer
) -> None:
    z, pace = 0, int(np.float64(step) * (LANES * _ONE))
    while z < depth:
        store(
            out, z, _integrate(source, start, step, taps) if np.uint64(start) < np.uint64(limit) else splat(0)
        )
        z, start = z + LANES, start + pace


@inlined
def _resample(line: Pointer, rows: int, footprint: Pointer, depth: int, out: Pointer) -> None:
    """What each voxel of a column sees of a blended line, which has zero margins."""
    step = footprint[_STEP]
    margin = np.int64(LANES * step) + 2
    source, limit = advance(line, -margin), (rows + margin) * _ONE
    start = int((np.float64(footprint[_BASE]) + margin) * _ONE)
    taps = _taps(step, start)
    if taps == 1:
        _resample_rows(source, start, limit, step, 1, depth, out)
    elif taps == 2:
        _resample_rows(source, start, limit, step, 2, depth, out)
    elif taps == 3:
        _resample_rows(source, start, limit, step, 3, depth, out)
    else:
        _resample_rows(source, start, limit, step, 0, depth, out)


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
                _stage(tile, staged, address(footprints), y0, x0, used, adjoint)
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
                                _blend(here, depth, image, rows, advance(inside, view * stride))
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
                                _spread(advance(inside, view * stride), depth, here, image, rows)
            if adjoint:
                _stage(tile, staged, address(footprints), y0, x0, used, adjoint)
