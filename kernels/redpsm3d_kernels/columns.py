"""The fast path: upright geometry, no motion.

A column of voxels along z falls on two or three detector columns, stretched evenly along the rows. So
backprojection blends those columns into one line and resamples it; projection resamples, then scatters.
Blocks of columns are staged z-innermost, and eight views at a time are contracted with the K volumes. Rows of a
block are walked to and fro, so each column needs at most one new detector column, which is fetched a step ahead.
"""

import numpy as np
from numpy.typing import NDArray

from .canvas import move_transposed
from .protocol import Floats
from .simd import (
    LANES,
    WIDE_REGISTERS,
    Pointer,
    Vec,
    absolute,
    address,
    advance,
    any_above,
    compiled,
    floor,
    fraction,
    gather,
    if_less,
    inlined,
    kernel,
    load,
    lookup,
    maximum,
    minimum,
    prefetch,
    ramp,
    splat,
    store,
)

GROUP = 8
"""Views contracted together."""
FOOTPRINT = 12 * LANES
"""Floats that describe 16 columns in one view."""
_LINE, _RIGHT, _MASS, _SHARE, _NEXT_SHARE, _BASE, _STEP, _INVERSE, _FIRST_ROW, _LAST_ROW, _AHEAD, _TAPS = (
    range(0, FOOTPRINT, LANES)
)
_FRACTION_BITS = 32
_ONE = 1 << _FRACTION_BITS
_MAX_PERMUTED_STEP = 1.85  # 16 intervals and their three taps then fit a window of 32
_MOST_EDGES = 4

Group = tuple[Pointer, int, int, int]
"""The first image of some views, their number, the size of an image, and its rows."""


@inlined
def _footprints(
    matrix: Pointer,
    y: int,
    x: int,
    depth: int,
    canvas: tuple[int, int, int],
    line_margin: int,
    adjoint: bool,
    out: Pointer,
) -> None:
    """Where columns ``x`` to ``x + 15`` of row ``y`` fall on the canvas."""
    _, lines, rows = canvas
    xs, row = ramp() + x, np.float32(y)
    inverse = 1 / (matrix[10] * xs + (matrix[9] * row + matrix[11]))
    centre = (matrix[6] * xs + (matrix[5] * row + matrix[7])) * inverse
    slope = matrix[6] - centre * matrix[10]
    width = maximum(absolute(matrix[5] - centre * matrix[9]), absolute(slope))
    width = minimum(width * inverse, line_margin - 2)
    left = minimum(maximum(centre - 0.5 * width + line_margin, 0), lines - line_margin)
    line, step, mass = floor(left), matrix[0] * inverse, inverse * inverse / width
    right, base = left - line + width, (matrix[2] * xs + (matrix[1] * row + matrix[3])) * inverse - 0.5 * step
    if not adjoint:  # resampling gives means, and a row holds 1/step of a voxel
        mass /= step
    store(out, _LINE, line)
    slope *= inverse * (1 - 2 * (y & 1))
    store(out, _AHEAD, left + slope + if_less(slope, 0, 0, 1))
    store(out, _RIGHT, right)
    store(out, _MASS, mass)
    store(out, _SHARE, mass * (minimum(right, 1) - (left - line)))
    store(out, _NEXT_SHARE, mass * minimum(maximum(right - 1, 0), 1))
    store(out, _BASE, base)
    store(out, _STEP, step)
    store(out, _INVERSE, 1 / step)
    store(out, _TAPS, _taps(step if adjoint else 1 / step))
    store(out, _FIRST_ROW, minimum(maximum(base, 0), rows))
    store(out, _LAST_ROW, minimum(maximum(base + step * depth + 1, 0), rows))


@inlined
def _taps(step: Vec) -> Vec:
    """How many elements an interval can touch, or 0 for any number; or minus the edges for ``_average_by_shifts``."""
    taps = if_less(1, step, if_less(_MAX_PERMUTED_STEP, step, 0, 3), 2)
    if WIDE_REGISTERS:
        return taps
    edges = maximum(step, 1) + (LANES - 1) * absolute(step - 1)
    return if_less(edges, _MOST_EDGES, -1 - floor(edges), taps)


@inlined
def _average_by_shifts(source: Pointer, start: int, steps: tuple[np.float32, np.float32], edges: int) -> Vec:
    """Intervals of about one element stay near their lanes, so plain loads can replace permutes, which AVX2 is slow at.

    A mean is the first element, plus each later rise times the share of the interval that lies beyond it.
    """
    drift, inverse = steps[0] - np.float32(1), steps[1]
    lag = min(drift * np.float32(LANES - 1), np.float32(0))
    start += int(lag * np.float32(_ONE))
    window = advance(source, start >> _FRACTION_BITS)
    passed = splat(start & (_ONE - 1)) * (inverse * np.float32(1 / _ONE))
    beyond = (ramp() * drift + (drift - lag)) * inverse + passed  # the first edge, before clamping
    value = before = load(window, 0)
    for edge in range(1, edges + 1):
        after, share = load(window, edge), beyond - inverse * np.float32(edge - 1) if edge > 1 else beyond
        share = share if edge == edges else minimum(share, 1)
        value, before = value + (after - before) * maximum(share, 0), after
    return value


@inlined
def _average(source: Pointer, start: int, steps: tuple[np.float32, np.float32], taps: int) -> Vec:
    """Means of the step function ``source`` over 16 consecutive intervals.

    ``start`` is in fixed point, and ``steps`` an interval's length and its inverse. ``taps`` is as ``_taps`` gives it.
    """
    step, inverse = steps
    if taps < 0:
        return _average_by_shifts(source, start, steps, -taps)
    window = advance(source, start >> _FRACTION_BITS)
    low = ramp() * step + splat(start & (_ONE - 1)) * (1 / _ONE)
    passed = fraction(low)
    if taps == 2:
        value = lookup(window, low, 0)
        return value + maximum(passed * inverse + (np.float32(1) - inverse), 0) * (
            lookup(window, low, 1) - value
        )
    if taps == 3:
        value, head = lookup(window, low, 1), inverse - passed * inverse
        tail = maximum((np.float32(1) - inverse) - head, 0)
        return value + head * (lookup(window, low, 0) - value) + tail * (lookup(window, low, 2) - value)
    head = 1 - passed
    total, rest = head * gather(window, low), step - head
    while any_above(rest, 0):
        window = advance(window, 1)
        total += minimum(maximum(rest, 0), 1) * gather(window, low)
        rest -= 1
    return total * inverse


@inlined
def _shares(right: np.float32, mass: np.float32) -> tuple[np.float32, np.float32]:
    """What the rest of a wide footprint gives to the next two lines."""
    zero, one = np.float32(0), np.float32(1)
    return mass * min(right, one), mass * min(max(right - one, zero), one)


@inlined
def _rows_reached(footprint: Pointer) -> tuple[int, int]:
    """The vectors of rows that a column reaches, as a range of rows."""
    return int(footprint[_FIRST_ROW]) & -LANES, int(footprint[_LAST_ROW])


@compiled
def _stage(
    corner: Pointer,
    strides: tuple[int, int, int],
    block: tuple[int, int, int],
    staged: Floats,
    ranks: tuple[int, int],
    add_back: bool,
) -> None:
    """Copy a block of the tile to ``staged``, which is ``(y, x, K · z)``; or move its sums to the tile."""
    depth, height, width = block
    padded, stride = -(-depth // LANES) * LANES, staged.shape[2]
    for k in range(ranks[0], ranks[1]):
        for z in range(0, depth, LANES):
            for y in range(height):
                voxels = advance(corner, k * strides[0] + z * strides[1] + y * strides[2])
                columns = advance(address(staged), y * LANES * stride + k * padded + z)
                if add_back:
                    move_transposed(
                        columns, stride, voxels, strides[1], width, min(LANES, depth - z), add_back
                    )
                    for x in range(width):
                        store(columns, x * stride, splat(0))
                else:
                    move_transposed(
                        voxels, strides[1], columns, stride, min(LANES, depth - z), width, add_back
                    )


@inlined
def _contract_half(
    column: Pointer, weights: Pointer, first: int, last: int, depth: int, out: Pointer, stride: int
) -> None:
    """``_contract`` for four views."""
    for z in range(0, depth, LANES):
        a = b = c = d = splat(0)
        for k in range(first, last):
            value, w = load(column, k * depth + z), advance(weights, k * GROUP)
            a, b, c, d = a + value * w[0], b + value * w[1], c + value * w[2], d + value * w[3]
        store(out, z, a)
        store(out, z + stride, b)
        store(out, z + 2 * stride, c)
        store(out, z + 3 * stride, d)


@inlined
def _contract(
    column: Pointer, weights: Pointer, first: int, last: int, depth: int, out: Pointer, stride: int
) -> None:
    """``out[view] = Σ_k weights[k, view] · column[k]`` for a group of views."""
    if not WIDE_REGISTERS:  # eight sums would not fit
        _contract_half(column, weights, first, last, depth, out, stride)
        _contract_half(column, advance(weights, 4), first, last, depth, advance(out, 4 * stride), stride)
        return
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
    if not WIDE_REGISTERS:  # eight weights fit the registers, but eight vectors do not
        for k in range(first, last):
            w, sums = advance(weights, k * GROUP), advance(column, k * depth)
            w0, w1, w2, w3, w4, w5, w6, w7 = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
            for z in range(0, depth, LANES):
                low, high = advance(seen, z), advance(seen, z + 4 * depth)
                a = load(sums, z) + w0 * load(low, 0) + w1 * load(low, depth)
                b = w4 * load(high, 0) + w5 * load(high, depth)
                a = a + w2 * load(low, 2 * depth) + w3 * load(low, 3 * depth)
                b = b + w6 * load(high, 2 * depth) + w7 * load(high, 3 * depth)
                store(sums, z, a + b)
        return
    for z in range(0, depth, LANES):
        a, b, c = load(seen, z), load(seen, z + depth), load(seen, z + 2 * depth)
        d, e, f = load(seen, z + 3 * depth), load(seen, z + 4 * depth), load(seen, z + 5 * depth)
        g, h = load(seen, z + 6 * depth), load(seen, z + 7 * depth)
        for k in range(first, last):
            w = advance(weights, k * GROUP)
            total = load(column, k * depth + z) + a * w[0] + b * w[1] + c * w[2] + d * w[3]
            store(column, k * depth + z, total + e * w[4] + f * w[5] + g * w[6] + h * w[7])


@inlined
def _scatter_rows(
    values: Pointer, footprint: Pointer, image: Pointer, rows: int, margin: int, taps: int
) -> None:
    steps, reached = (footprint[_INVERSE], footprint[_STEP]), _rows_reached(footprint)
    exact = _ONE / np.float64(footprint[_STEP])  # places the vectors as the adjoint does, to float32 rounding
    first = max(int((reached[0] - np.float64(footprint[_BASE])) * exact), -margin * _ONE)
    line, right = advance(image, np.int64(footprint[_LINE]) * rows), footprint[_RIGHT]
    ahead = advance(image, np.int64(footprint[_AHEAD]) * rows)
    pace, shares = np.int64(LANES * exact), (footprint[_SHARE], footprint[_NEXT_SHARE])
    while True:
        row, start = reached[0], np.int64(first)
        while row < reached[1]:
            prefetch(ahead, row)
            value = _average(values, start, steps, taps)
            store(line, row, load(line, row) + value * shares[0])
            store(line, row + rows, load(line, row + rows) + value * shares[1])
            row, start = row + LANES, start + pace
        if not right > 2:
            return
        line, right = advance(line, 2 * rows), right - np.float32(2)
        shares = _shares(right, footprint[_MASS])


@inlined
def _scatter(values: Pointer, footprint: Pointer, image: Pointer, rows: int, margin: int) -> None:
    """Project one contracted column, two lines at a time. ``values`` has zero margins."""
    taps = int(footprint[_TAPS])
    # A constant number of taps gives each case a loop without branches
    if taps == -2 and not WIDE_REGISTERS:
        _scatter_rows(values, footprint, image, rows, margin, -2)
    elif taps == -3 and not WIDE_REGISTERS:
        _scatter_rows(values, footprint, image, rows, margin, -3)
    elif taps == -4 and not WIDE_REGISTERS:
        _scatter_rows(values, footprint, image, rows, margin, -4)
    elif taps == 2:
        _scatter_rows(values, footprint, image, rows, margin, 2)
    elif taps == 3:
        _scatter_rows(values, footprint, image, rows, margin, 3)
    else:
        _scatter_rows(values, footprint, image, rows, margin, 0)


@inlined
def _blend(footprint: Pointer, reached: tuple[int, int], image: Pointer, rows: int, out: Pointer) -> None:
    """Blend the detector columns under one voxel column into the line ``out``."""
    line, right = advance(image, np.int64(footprint[_LINE]) * rows), footprint[_RIGHT]
    row, shares = reached[0], (footprint[_SHARE], footprint[_NEXT_SHARE])
    ahead = advance(image, np.int64(footprint[_AHEAD]) * rows)
    while row < reached[1]:
        prefetch(ahead, row)
        store(out, row, load(line, row) * shares[0] + load(line, row + rows) * shares[1])
        row += LANES
    while right > 2:
        line, right, row = advance(line, 2 * rows), right - np.float32(2), reached[0]
        shares = _shares(right, footprint[_MASS])
        while row < reached[1]:
            store(out, row, load(out, row) + load(line, row) * shares[0] + load(line, row + rows) * shares[1])
            row += LANES


@inlined
def _resample_rows(
    line: Pointer,
    start: int,
    limit: int,
    steps: tuple[np.float32, np.float32],
    taps: int,
    depth: int,
    out: Pointer,
) -> None:
    z, pace = 0, int(np.float64(steps[0]) * (LANES * _ONE))
    while z < depth:
        store(out, z, _average(line, start, steps, taps) if np.uint64(start) < np.uint64(limit) else splat(0))
        z, start = z + LANES, start + pace


@inlined
def _resample(line: Pointer, rows: int, margin: int, footprint: Pointer, depth: int, out: Pointer) -> None:
    """What each voxel of a column sees of a blended line, which has zero margins."""
    steps = (footprint[_STEP], footprint[_INVERSE])
    source, limit = advance(line, -margin), (rows + margin) * _ONE
    start = int(np.float64(footprint[_BASE]) * _ONE) + margin * _ONE
    taps = int(footprint[_TAPS])
    if taps == -2 and not WIDE_REGISTERS:
        _resample_rows(source, start, limit, steps, -2, depth, out)
    elif taps == -3 and not WIDE_REGISTERS:
        _resample_rows(source, start, limit, steps, -3, depth, out)
    elif taps == -4 and not WIDE_REGISTERS:
        _resample_rows(source, start, limit, steps, -4, depth, out)
    elif taps == 2:
        _resample_rows(source, start, limit, steps, 2, depth, out)
    elif taps == 3:
        _resample_rows(source, start, limit, steps, 3, depth, out)
    else:
        _resample_rows(source, start, limit, steps, 0, depth, out)


@inlined
def _scatter_level(values: Pointer, depth: int, footprint: Pointer, image: Pointer) -> None:
    """``_scatter``, where each row is a slice."""
    line, right = advance(image, np.int64(footprint[_LINE]) * depth), footprint[_RIGHT]
    shares = (footprint[_SHARE], footprint[_NEXT_SHARE])
    ahead = advance(image, np.int64(footprint[_AHEAD]) * depth)
    while True:
        for z in range(0, depth, LANES):
            prefetch(ahead, z)
            store(line, z, load(line, z) + load(values, z) * shares[0])
            store(line, z + depth, load(line, z + depth) + load(values, z) * shares[1])
        if not right > 2:
            return
        line, right = advance(line, 2 * depth), right - np.float32(2)
        shares = _shares(right, footprint[_MASS])


@inlined
def _project(
    values: Pointer, stride: int, margin: int, depth: int, footprints: Pointer, group: Group, level: bool
) -> None:
    """Project one column, contracted for each view of a group."""
    images, count, size, rows = group
    for view in range(count):
        column, image = advance(values, view * stride), advance(images, view * size)
        if level:
            _scatter_level(column, depth, advance(footprints, view * FOOTPRINT), image)
        else:
            _scatter(column, advance(footprints, view * FOOTPRINT), image, rows, margin)


@inlined
def _backproject(
    lines: Pointer,
    stride: int,
    margin: int,
    depth: int,
    footprints: Pointer,
    group: Group,
    level: bool,
    seen: Pointer,
) -> None:
    """What one column sees in each view of a group."""
    images, count, size, rows = group
    for view in range(count):
        footprint, image = advance(footprints, view * FOOTPRINT), advance(images, view * size)
        if level:
            _blend(footprint, (0, depth), image, rows, advance(seen, view * depth))
        else:
            _blend(footprint, _rows_reached(footprint), image, rows, advance(lines, view * stride))
    for view in range(0 if level else count):
        footprint = advance(footprints, view * FOOTPRINT)
        _resample(advance(lines, view * stride), rows, margin, footprint, depth, advance(seen, view * depth))


@kernel
def sweep(
    corner: Floats,
    strides: tuple[int, int, int],
    shape: tuple[int, int, int],
    canvas: Floats,
    line_margin: int,
    matrices: Floats,
    weights: Floats,
    ranks: NDArray[np.int64],
    scratch: tuple[Floats, Floats, Floats, Floats],
    margin: int,
    level: bool,
    adjoint: bool,
) -> None:
    """Project a tile onto ``canvas``, or add the adjoint to the tile.

    The tile starts at ``corner``, and has ``strides`` along k, z and y. With ``level``, row z of the canvas sees
    slice z alone. ``weights`` is ``(groups, K, GROUP)``, and ``ranks`` the range of k that is not zero in each
    group. The scratch arrays start as zeros: the staged block; footprints for a group; a group of lines with
    more than ``margin`` floats on both sides; and a group of columns.
    """
    staged, footprints, lines, seen = scratch
    views, line_count, rows = canvas.shape
    rank, depth, size = weights.shape[1], seen.shape[1], line_count * rows
    used = (ranks[:, 0].min(), ranks[:, 1].max())
    inside, stride = advance(address(lines), LANES + margin), lines.shape[1]
    for y0 in range(0, shape[1], staged.shape[0]):
        for x0 in range(0, shape[2], LANES):
            block = (shape[0], min(staged.shape[0], shape[1] - y0), min(LANES, shape[2] - x0))
            voxels = advance(address(corner), y0 * strides[2] + x0)
            if not adjoint:
                _stage(voxels, strides, block, staged, used, adjoint)
            for index in range(len(weights)):
                psi = advance(address(weights), index * rank * GROUP)
                first, last, count = ranks[index, 0], ranks[index, 1], min(GROUP, views - index * GROUP)
                group = (advance(address(canvas), index * GROUP * size), count, size, rows)
                for y in range(block[1]):
                    for view in range(count):
                        matrix = advance(address(matrices), (index * GROUP + view) * 12)
                        out = advance(address(footprints), view * FOOTPRINT)
                        _footprints(matrix, y0 + y, x0, depth, canvas.shape, line_margin, adjoint, out)
                    for done in range(block[2]):
                        x = block[2] - 1 - done if (y0 + y) & 1 else done
                        column = advance(address(staged), (y * LANES + x) * staged.shape[2])
                        here = advance(address(footprints), x)
                        if adjoint:
                            _backproject(inside, stride, margin, depth, here, group, level, address(seen))
                            _distribute(column, psi, first, last, depth, address(seen))
                        else:
                            _contract(column, psi, first, last, depth, inside, stride)
                            _project(inside, stride, margin, depth, here, group, level)
            if adjoint:
                _stage(voxels, strides, block, staged, used, adjoint)
