"""The general path: any geometry, single slices, and motion too strong for ``octets``.

The footprints of 16 staged voxels are read or written line by line, four positions at a time.
"""

import numpy as np

from .bricks import Operands, brick_count, contract, distribute, row_of, stage, stage_brick, vector_of
from .octets import Scratch, sweep_brick
from .protocol import MIN_STRETCH, Floats
from .shadows import measure_brick
from .simd import (
    LANES,
    Pointer,
    Vec,
    absolute,
    add_quads,
    address,
    advance,
    any_above,
    floor,
    fold_quads,
    if_less,
    inlined,
    kernel,
    load,
    load_quads,
    maximum,
    minimum,
    smallest,
    splat,
    store,
    store_offsets,
)

Triple = tuple[Vec, Vec, Vec]

BATCH = 8
"""Vectors whose footprints are found before any is drawn, which hides the latency of the divisions."""
FOOTPRINT = 6 * LANES
_LINE_LOW, _LINE_HIGH, _LOW, _HIGH, _MASS, _OFFSETS = range(0, FOOTPRINT, LANES)
_MIN_DEPTH = 1e-3  # keeps a voxel that is carried behind the source finite


@inlined
def _carry(
    point: Pointer, field: Pointer, weights: Pointer, first: int, last: int, planar: bool
) -> tuple[Triple, Triple]:
    """The position and the stretch of 16 voxels in one view."""
    z, y, x = load(point, 0), load(point, LANES), load(point, 2 * LANES)
    tall = deep = wide = splat(1)
    for j in range(first, last):
        w = weights[j]
        if planar:
            f = advance(field, j * 4 * LANES)
            y, x = y + w * load(f, 0), x + w * load(f, LANES)
            deep, wide = deep + w * load(f, 2 * LANES), wide + w * load(f, 3 * LANES)
        else:
            f = advance(field, j * 6 * LANES)
            z, y, x = z + w * load(f, 0), y + w * load(f, LANES), x + w * load(f, 2 * LANES)
            tall, deep, wide = (
                tall + w * load(f, 3 * LANES),
                deep + w * load(f, 4 * LANES),
                wide + w * load(f, 5 * LANES),
            )
    return (z, y, x), (maximum(tall, MIN_STRETCH), maximum(deep, MIN_STRETCH), maximum(wide, MIN_STRETCH))


@inlined
def _dot(row: Pointer, position: Triple) -> Vec:
    return row[0] * position[0] + (row[1] * position[1] + (row[2] * position[2] + row[3]))


@inlined
def _slopes(row: Pointer, depth_row: Pointer, centre: Vec) -> Triple:
    """The gradient of a detector coordinate, times the depth w."""
    return row[0] - centre * depth_row[0], row[1] - centre * depth_row[1], row[2] - centre * depth_row[2]


@inlined
def _extent(slopes: Triple, stretch: Triple) -> Vec:
    tall, deep = absolute(slopes[0]) * stretch[0], absolute(slopes[1]) * stretch[1]
    return maximum(maximum(tall, deep), absolute(slopes[2]) * stretch[2])


@inlined
def _interval(centre: Vec, width: Vec, size: int, margin: int) -> Triple:
    """The first pixel on the canvas under an interval, and the interval's ends from that pixel's start."""
    low = minimum(maximum(centre - 0.5 * width, -margin), size - 2 * margin)
    first = floor(low)
    return first + margin, low - first, low - first + width


@inlined
def _overlap(high: Vec, tap: int) -> Vec:
    return minimum(maximum(high - tap, 0), 1)


@inlined
def _footprint(
    position: Triple,
    stretch: Triple,
    matrix: Pointer,
    canvas: tuple[int, int, int, int],
    scale: np.float32,
    planar: bool,
    out: Pointer,
) -> tuple[Vec, Vec, Vec, Vec, Vec]:
    """Write how 16 voxels cover their pixels, with their mass a pixel before the gain.

    Return 1/w, the centres along and across the lines, and the first line and position.
    ``matrix`` gives the position along a line, the line and the depth; ``canvas`` is its shape and margins.
    """
    lines, positions, line_margin, margin = canvas
    across, depth_row = advance(matrix, 4), advance(matrix, 8)
    if planar:
        _, y, x = position
        inverse = 1 / maximum(matrix[9] * y + (matrix[10] * x + matrix[11]), _MIN_DEPTH)
        centre = (matrix[1] * y + (matrix[2] * x + matrix[3])) * inverse
        deep, wide = absolute(matrix[1] - centre * matrix[9]), absolute(matrix[2] - centre * matrix[10])
        width = minimum(maximum(deep * stretch[1], wide * stretch[2]) * (inverse * scale), margin - 5)
        line = line_centre = position[0]
        mass = inverse / width
    else:
        inverse = 1 / maximum(_dot(depth_row, position), _MIN_DEPTH)
        centre, line_centre = _dot(matrix, position) * inverse, _dot(across, position) * inverse
        width = minimum(_extent(_slopes(matrix, depth_row, centre), stretch) * (inverse * scale), margin - 5)
        span = _extent(_slopes(across, depth_row, line_centre), stretch) * (inverse * scale)
        span = minimum(span, line_margin - 2)
        line, line_low, line_high = _interval(line_centre, span, lines, line_margin)
        store(out, _LINE_LOW, line_low)
        store(out, _LINE_HIGH, line_high)
        mass = inverse * inverse / (width * span)
    first, low, high = _interval(centre, width, positions, margin)
    store(out, _LOW, low)
    store(out, _HIGH, high)
    store(out, _MASS, mass)
    return inverse, centre, line_centre, line, first


@inlined
def _gain(stretch: Triple, swelling: np.float32) -> Vec:
    return stretch[0] * stretch[1] * stretch[2] * swelling + (1 - swelling)


@inlined
def _draw(footprint: Pointer, quads: Pointer, stride: int, planar: bool) -> None:
    """Add the footprints' mass to ``quads``, which has four taps for each position of an image."""
    low, high, mass = load(footprint, _LOW), load(footprint, _HIGH), load(footprint, _MASS)
    offsets = advance(footprint, _OFFSETS)
    while True:
        a, b, c, d = _overlap(high, 0) - low, _overlap(high, 1), _overlap(high, 2), _overlap(high, 3)
        if planar:
            add_quads(quads, offsets, a * mass, b * mass, c * mass, d * mass)
        else:
            line, before, rest = quads, load(footprint, _LINE_LOW), load(footprint, _LINE_HIGH)
            while any_above(rest, 0):
                share = (_overlap(rest, 0) - before) * mass
                add_quads(line, offsets, a * share, b * share, c * share, d * share)
                line, before, rest = advance(line, 4 * stride), splat(0), rest - 1
        if not any_above(high, 4):
            return
        quads, low, high = advance(quads, 16), splat(0), high - 4


@inlined
def _fold(quads: Pointer, image: Pointer, stride: int, box: tuple[Vec, Vec, Vec, Vec]) -> None:
    """Move what was drawn into the image. ``box`` is the least line and position, and minus the greatest."""
    positions = range(smallest(box[1]) & -LANES, 1 - smallest(box[3]), LANES)
    for line in range(smallest(box[0]), 1 - smallest(box[2])):
        for position in positions:
            at = line * stride + position
            store(image, at, load(image, at) + fold_quads(advance(quads, 4 * at)))
        for position in positions:
            for part in range(4):
                store(quads, 4 * (line * stride + position) + part * LANES, splat(0))


@inlined
def _read(footprint: Pointer, image: Pointer, stride: int, planar: bool) -> Vec:
    """The adjoint of ``_draw``."""
    low, high, total = load(footprint, _LOW), load(footprint, _HIGH), splat(0)
    offsets = advance(footprint, _OFFSETS)
    while True:
        a, b, c, d = _overlap(high, 0) - low, _overlap(high, 1), _overlap(high, 2), _overlap(high, 3)
        if planar:
            p = load_quads(image, offsets)
            total += a * p[0] + b * p[1] + c * p[2] + d * p[3]
        else:
            line, before, rest = image, load(footprint, _LINE_LOW), load(footprint, _LINE_HIGH)
            while any_above(rest, 0):
                p = load_quads(line, offsets)
                total += (_overlap(rest, 0) - before) * (a * p[0] + b * p[1] + c * p[2] + d * p[3])
                line, before, rest = advance(line, stride), splat(0), rest - 1
        if not any_above(high, 4):
            return total * load(footprint, _MASS)
        image, low, high = advance(image, 4), splat(0), high - 4


@inlined
def _one_view(
    operands: Operands, view: int, vectors: int, quads: Pointer, planar: bool, moving: bool, adjoint: bool
) -> None:
    """Project the staged brick, or add the adjoint to it."""
    scratch, canvas, margin, tables, ranges, scale, swelling = operands[5:12]
    points, values, staged_field, footprints = scratch
    _, lines, positions = canvas.shape
    frame, spacing = (lines, positions, margin[0], margin[1]), 1 if adjoint else 4
    matrix, psi, phi = row_of(tables[0], view), row_of(tables[1], view), row_of(tables[2], view)
    k0, k1, j0, j1 = ranges[view, 0], ranges[view, 1], ranges[view, 2] * moving, ranges[view, 3] * moving
    image = advance(address(canvas), view * lines * positions)
    box = (splat(lines), splat(positions), splat(0), splat(0))
    for start in range(0, vectors, BATCH):
        batch = range(start, min(start + BATCH, vectors))
        for vector in batch:
            out = row_of(footprints, vector - start)
            position, stretch = _carry(
                vector_of(points, vector), vector_of(staged_field, vector), phi, j0, j1, planar
            )
            _, _, _, line, first = _footprint(position, stretch, matrix, frame, scale, planar, out)
            store_offsets(advance(out, _OFFSETS), line, spacing * positions, first * spacing)
            mass = load(out, _MASS) * _gain(stretch, swelling) if moving else load(out, _MASS)
            if not adjoint:
                mass *= contract(vector_of(values, vector), psi, k0, k1)
                last_line = line if planar else line + load(out, _LINE_HIGH)
                box = (
                    minimum(box[0], line),
                    minimum(box[1], first),
                    maximum(box[2], last_line),
                    maximum(box[3], first + load(out, _HIGH)),
                )
            store(out, _MASS, mass)
        for vector in batch:
            out = row_of(footprints, vector - start)
            if adjoint:
                distribute(
                    vector_of(values, vector), psi, k0, k1, LANES, _read(out, image, positions, planar)
                )
            else:
                _draw(out, quads, positions, planar)
    if not adjoint:
        _fold(quads, image, positions, (box[0], box[1], 0 - box[2], 0 - box[3]))


@kernel
def sweep(operands: Operands, quads: Floats, mild: Scratch, adjoint: bool) -> float:
    """Project the tile onto the canvas, or add the adjoint to the tile.

    Projection draws into ``quads`` (16 floats, then four for each pixel of one view), as sums that overlap
    only in part would stall the processor. Unless ``mild`` is empty, ``octets`` is offered each brick in each
    view. Return the share of them that it took.
    """
    drawn, yes, no = advance(address(quads), LANES), np.bool_(True), np.bool_(False)
    upright, bricks, taken = len(mild.extremes) > 0, brick_count(operands.shape, operands.edge), 0
    for index in range(bricks):
        vectors = stage_brick(operands, index, not adjoint)
        if upright:
            measure_brick(operands, vectors, mild.extremes)
        for view in range(len(operands.canvas)):
            if upright and sweep_brick(operands, view, vectors, mild, adjoint):
                taken += 1
            # Constants give each case a loop of its own, with fewer values to hold in registers
            elif not operands.planar:
                _one_view(operands, view, vectors, drawn, no, yes, adjoint)
            elif len(operands.field):
                _one_view(operands, view, vectors, drawn, yes, yes, adjoint)
            else:
                _one_view(operands, view, vectors, drawn, yes, no, adjoint)
        if adjoint:
            stage(operands.tile, operands.voxels, vectors, operands.scratch[1], adjoint)
    return taken / (bricks * len(operands.canvas))


@inlined
def _holds_end(high: Vec, tap: int) -> Vec:
    """1 where an interval ends in pixel ``tap``."""
    return if_less(high, tap, 0, if_less(high, tap + 1, 1, 0))


@inlined
def _read_with_edges(
    footprint: Pointer, image: Pointer, stride: int, planar: bool
) -> tuple[Vec, Vec, Vec, Vec, Vec]:
    """The image's integral over the footprints, then along their low, high, first-line and last-line edges."""
    low, high = load(footprint, _LOW), load(footprint, _HIGH)
    total = at_low = at_high = at_first = at_last = splat(0)
    opening = splat(1)
    while True:
        a, b, c, d = _overlap(high, 0) - low, _overlap(high, 1), _overlap(high, 2), _overlap(high, 3)
        e, f, g, h = _holds_end(high, 0), _holds_end(high, 1), _holds_end(high, 2), _holds_end(high, 3)
        line, first_line = image, splat(1)
        before = splat(0) if planar else load(footprint, _LINE_LOW)
        rest = splat(1) if planar else load(footprint, _LINE_HIGH)
        while True:
            p = load_quads(line, advance(footprint, _OFFSETS))
            share, along = _overlap(rest, 0) - before, a * p[0] + b * p[1] + c * p[2] + d * p[3]
            total += share * along
            at_low += share * opening * p[0]
            at_high += share * (e * p[0] + f * p[1] + g * p[2] + h * p[3])
            at_first += first_line * along
            at_last += _holds_end(rest, 0) * along
            if planar or not any_above(rest, 0.999999):
                break
            line, before, rest, first_line = advance(line, stride), splat(0), rest - 1, splat(0)
        if not any_above(high, 3.999999):
            return total, at_low, at_high, at_first, at_last
        image, low, high, opening = advance(image, 4), splat(0), high - 4, splat(0)


@inlined
def _chain(slopes: Triple, stretch: Triple, by_centre: Vec, by_log_width: Vec) -> tuple[Triple, Triple]:
    """Carry the derivatives along one detector axis back to the position and the logarithm of the stretch."""
    tall, deep = absolute(slopes[0]) * stretch[0], absolute(slopes[1]) * stretch[1]
    wide = absolute(slopes[2]) * stretch[2]
    by_tall = if_less(tall, maximum(deep, wide), 0, by_log_width)
    by_deep = if_less(deep, wide, 0, by_log_width - by_tall)
    by_position = (by_centre * slopes[0], by_centre * slopes[1], by_centre * slopes[2])
    return by_position, (by_tall, by_deep, by_log_width - by_tall - by_deep)


@inlined
def _added(a: Triple, b: Triple) -> Triple:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@kernel
def gradient(
    operands: Operands, gradients: tuple[Floats, Floats], staged_gradients: tuple[Floats, Floats]
) -> float:
    """Add the gradients of ⟨projection, canvas⟩ by the tile and the field; return that by the swelling."""
    _, _, shape, edge, voxels, scratch, canvas, margin, tables, ranges, scale, swelling, planar = operands
    points, values, staged_field, footprints = scratch
    by_values, by_field = staged_gradients
    views, lines, positions = canvas.shape
    frame, out = (lines, positions, margin[0], margin[1]), address(footprints)
    axes = 2 if planar else 3
    by_swelling = 0.0
    for index in range(brick_count(shape, edge)):
        vectors = stage_brick(operands, index, np.bool_(True))
        for view in range(views):
            matrix, psi, phi = row_of(tables[0], view), row_of(tables[1], view), row_of(tables[2], view)
            k0, k1, j0, j1 = ranges[view, 0], ranges[view, 1], ranges[view, 2], ranges[view, 3]
            image, depth_row = advance(address(canvas), view * lines * positions), advance(matrix, 8)
            swollen = splat(0)
            for vector in range(vectors):
                position, stretch = _carry(
                    vector_of(points, vector), vector_of(staged_field, vector), phi, j0, j1, planar
                )
                inverse, centre, line_centre, line, first = _footprint(
                    position, stretch, matrix, frame, scale, planar, out
                )
                store_offsets(advance(out, _OFFSETS), line, positions, first)
                total, at_low, at_high, at_first, at_last = _read_with_edges(out, image, positions, planar)
                gain, mass = _gain(stretch, swelling), load(out, _MASS)
                distribute(vector_of(by_values, vector), psi, k0, k1, LANES, total * mass * gain)

                mass *= contract(vector_of(values, vector), psi, k0, k1)
                size = stretch[0] * stretch[1] * stretch[2]
                swollen += mass * total * (size - 1)
                by_log_size = mass * total * size * swelling
                mass *= gain
                width = load(out, _HIGH) - load(out, _LOW)
                by_position, by_log_stretch = _chain(
                    _slopes(matrix, depth_row, centre),
                    stretch,
                    mass * (at_high - at_low) * inverse,
                    mass * (0.5 * width * (at_high + at_low) - total),
                )
                if not planar:
                    span = load(out, _LINE_HIGH) - load(out, _LINE_LOW)
                    across = _chain(
                        _slopes(advance(matrix, 4), depth_row, line_centre),
                        stretch,
                        mass * (at_last - at_first) * inverse,
                        mass * (0.5 * span * (at_last + at_first) - total),
                    )
                    by_position, by_log_stretch = (
                        _added(by_position, across[0]),
                        _added(by_log_stretch, across[1]),
                    )
                by_depth = mass * total * inverse * (1 - axes)
                for axis in range(3 - axes, 3):
                    slot = advance(vector_of(by_field, vector), (axis - 3 + axes) * LANES)
                    moved = by_position[axis] + by_depth * depth_row[axis]
                    strained = if_less(
                        MIN_STRETCH, stretch[axis], (by_log_stretch[axis] + by_log_size) / stretch[axis], 0
                    )
                    distribute(slot, phi, j0, j1, 2 * axes * LANES, moved)
                    distribute(advance(slot, axes * LANES), phi, j0, j1, 2 * axes * LANES, strained)
            store(out, 0, swollen)
            for lane in range(LANES):
                by_swelling += out[lane]
        stage(gradients[0], voxels, vectors, by_values, np.bool_(True))
        stage(gradients[1], voxels, vectors, by_field, np.bool_(True))
    return by_swelling
