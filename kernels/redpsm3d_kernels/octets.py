"""The fast path for motion: upright geometry, and a brick that the field strains only mildly.

Bounds on the field over a brick give the patch of the detector that it falls on, and show that no limit on a
footprint's size or place can bind. What is left of a footprint's arithmetic is done in short loops, which the
processor overlaps better than one long one. A voxel then touches an octet of the patch: two lines of four rows.
"""

from typing import NamedTuple

import numpy as np

from .bricks import Operands, row_of, vector_of
from .protocol import MIN_STRETCH, Floats
from .simd import (
    LANES,
    WHOLE,
    Pointer,
    Vec,
    absolute,
    add_outer_products,
    address,
    advance,
    any_above,
    ceiling,
    compiled,
    dot_octets,
    if_less,
    inlined,
    load,
    load_octets,
    maximum,
    minimum,
    ramp,
    splat,
    store,
    store_quads,
)

BATCH = 8
"""Vectors that go through each loop together."""
FOOTPRINT = 13 * LANES
_INVERSE, _LINE, _ROW, _WIDTH, _HEIGHT, _MASS, _QUADS = range(0, 7 * LANES, LANES)
_OFFSETS, _PAIRS, _VALUE = _INVERSE, _QUADS + 4 * LANES, _QUADS + 6 * LANES
PIXELS = 8192
"""The most in a patch."""
PLANE = PIXELS + 3 * LANES
_TALLEST = 2.99  # rows; such a footprint touches at most four
_NEAREST = 0.01  # of the depth of the volume's centre
_ROUNDING = 0.05  # pixels

Span = tuple[float, float]
Patch = tuple[int, int, int, int]
"""Its first line and row in the window, and the numbers of its lines and rows."""


Batch = tuple[Pointer, int]
"""Footprints, and their number."""
Source = tuple[Pointer, int, np.float32]
"""A vector of a batch, the floats from one to the next, and a factor."""


class Matrix(NamedTuple):
    """The row, column and depth on a patch: their slopes along z, y and x, and their values at the origin."""

    rz: np.float32
    ry: np.float32
    rx: np.float32
    r: np.float32
    cy: np.float32
    cx: np.float32
    c: np.float32
    wy: np.float32
    wx: np.float32
    w: np.float32


class Scratch(NamedTuple):
    """All start as zeros."""

    extremes: Floats
    """``(3 + 6 J, 2)``: the least and greatest of a brick's positions, then of its field."""
    footprints: Floats
    """``(BATCH, FOOTPRINT)``."""
    octets: Floats
    """``(PLANE, 8)``: an octet of its own for each pixel, as sums that overlap in part would stall the processor."""
    planes: Floats
    """``(4, PLANE)``. After 16 zeros, the first holds the patch as an image."""


@compiled
def _find_extremes(staged: Floats, vectors: int, lanes: Pointer, out: Pointer) -> None:
    for channel in range(staged.shape[1]):
        least = greatest = load(address(staged), channel * LANES)
        for vector in range(vectors):
            value = load(vector_of(staged, vector), channel * LANES)
            least, greatest = minimum(value, least), maximum(value, greatest)
        store(lanes, 0, least)
        store(lanes, LANES, greatest)
        low, high = lanes[0], lanes[LANES]
        for lane in range(LANES):
            low, high = min(low, lanes[lane]), max(high, lanes[LANES + lane])
        out[2 * channel], out[2 * channel + 1] = low, high


@inlined
def measure_brick(operands: Operands, vectors: int, scratch: Scratch) -> None:
    """Fill in ``scratch.extremes`` for the staged brick."""
    lanes = address(scratch.footprints)
    _find_extremes(operands.scratch[0], vectors, lanes, row_of(scratch.extremes, 0))
    _find_extremes(operands.scratch[2], vectors, lanes, row_of(scratch.extremes, 3))


@inlined
def _span(extremes: Floats, phi: Pointer, channel: int) -> Span:
    """Bounds on a position (channels 0 to 2) or a stretch (3 to 5) over the brick, in one view."""
    low = high = 1.0
    if channel < 3:
        low, high = extremes[channel, 0], extremes[channel, 1]
    for j in range(len(extremes) // 6):
        a, b = phi[j] * extremes[3 + 6 * j + channel, 0], phi[j] * extremes[3 + 6 * j + channel, 1]
        low, high = low + min(a, b), high + max(a, b)
    return low, high


@inlined
def _extent(row: Pointer, depth_row: Pointer, centres: Span, deep: Span, wide: Span) -> float:
    """A bound on what a voxel's y and x edges span along one axis of the detector, times the depth."""
    extent = 0.0
    for centre in centres:
        by_y, by_x = abs(row[1] - centre * depth_row[1]), abs(row[2] - centre * depth_row[2])
        extent = max(extent, by_y * deep[1], by_x * wide[1])
    return extent


@compiled
def _shadow(matrix: Pointer, phi: Pointer, extremes: Floats, margin: tuple[int, int]) -> Patch:
    """The patch that holds every octet of the brick in one view. It is empty if this path cannot be taken."""
    across, depth_row = advance(matrix, 4), advance(matrix, 8)
    rows, lines, nearest = (np.inf, -np.inf), (np.inf, -np.inf), np.inf
    for y in _span(extremes, phi, 1):
        for x in _span(extremes, phi, 2):
            depth = depth_row[1] * y + depth_row[2] * x + depth_row[3]
            line = (across[1] * y + across[2] * x + across[3]) / depth
            lines, nearest = (min(lines[0], line), max(lines[1], line)), min(nearest, depth)
            for z in _span(extremes, phi, 0):
                row = (matrix[0] * z + matrix[1] * y + matrix[2] * x + matrix[3]) / depth
                rows = (min(rows[0], row), max(rows[1], row))
    tall, deep, wide = _span(extremes, phi, 3), _span(extremes, phi, 4), _span(extremes, phi, 5)
    height, width = (
        abs(matrix[0]) * tall[1] / nearest,
        _extent(across, depth_row, lines, deep, wide) / nearest,
    )
    line, row = np.floor(lines[0] - width / 2 - _ROUNDING), np.floor(rows[0] - height / 2 - _ROUNDING)
    line_count, row_count = np.floor(lines[1] - line + width) + 4, np.floor(rows[1] - row) + 4
    mild = (
        nearest > _NEAREST
        and min(tall[0], deep[0], wide[0]) >= MIN_STRETCH
        and _extent(matrix, depth_row, rows, deep, wide) <= abs(matrix[0]) * tall[0]
        and height <= min(_TALLEST, margin[1] - 5)
        and width <= margin[0] - 2
        and 0 < (line_count + width + 2) * row_count <= PIXELS
    )
    return (int(line), int(row), int(line_count), int(row_count)) if mild else (0, 0, 0, 0)


@inlined
def _combined(
    staged: Pointer, stride: int, weights: Pointer, terms: int, channels: int, batch: Batch, slot: int
) -> Source:
    """``Σ weights[term] · staged[term]`` for a batch. A term has one channel or six. A single term is not copied."""
    if terms == 1:
        return staged, stride, weights[0]
    footprints, count = batch
    out = advance(footprints, slot)
    for _ in range(count):
        a = b = c = d = e = f = splat(0)
        for term in range(terms):
            w, part = weights[term], advance(staged, term * channels * LANES)
            a += w * load(part, 0)
            if channels > 1:
                b, c, d = (
                    b + w * load(part, LANES),
                    c + w * load(part, 2 * LANES),
                    d + w * load(part, 3 * LANES),
                )
                e, f = e + w * load(part, 4 * LANES), f + w * load(part, 5 * LANES)
        store(out, 0, a)
        if channels > 1:
            store(out, LANES, b)
            store(out, 2 * LANES, c)
            store(out, 3 * LANES, d)
            store(out, 4 * LANES, e)
            store(out, 5 * LANES, f)
        staged, out = advance(staged, stride), advance(out, FOOTPRINT)
    return advance(footprints, slot), FOOTPRINT, np.float32(1)


@inlined
def _place(points: Pointer, source: Source, m: Matrix, batch: Batch) -> None:
    """Where the voxels' centres fall, times their depth; and its inverse."""
    (field, stride, weight), (out, count) = source, batch
    for _ in range(count):
        y, x = (
            load(points, LANES) + weight * load(field, LANES),
            load(points, 2 * LANES) + weight * load(field, 2 * LANES),
        )
        z = load(points, 0) + weight * load(field, 0)
        store(out, _INVERSE, 1 / (m.wy * y + (m.wx * x + m.w)))
        store(out, _LINE, m.cy * y + (m.cx * x + m.c))
        store(out, _ROW, m.rz * z + (m.ry * y + (m.rx * x + m.r)))
        points, field, out = advance(points, 3 * LANES), advance(field, stride), advance(out, FOOTPRINT)


@inlined
def _size(source: Source, m: Matrix, swelling: np.float32, batch: Batch) -> None:
    """The footprints' widths and heights, times their depth; and their mass a pixel."""
    (field, stride, weight), (out, count) = source, batch
    for _ in range(count):
        line = load(out, _LINE) * load(out, _INVERSE)
        deep, wide = 1 + weight * load(field, 4 * LANES), 1 + weight * load(field, 5 * LANES)
        width = maximum(absolute(m.cy - line * m.wy) * deep, absolute(m.cx - line * m.wx) * wide)
        height = abs(m.rz) + abs(m.rz) * weight * load(field, 3 * LANES)
        store(out, _WIDTH, width)
        store(out, _HEIGHT, height)
        gain = deep * wide * height * (swelling / abs(m.rz)) + (np.float32(1) - swelling)
        store(out, _MASS, gain / (width * height))
        field, out = advance(field, stride), advance(out, FOOTPRINT)


@inlined
def _overlap(centre: Vec, size: Vec, inverse: Vec) -> tuple[Vec, Vec, Vec]:
    """The first edge between pixels in an interval or after it, and the interval's lengths before and beyond that."""
    low, size = (centre - 0.5 * size) * inverse, size * inverse
    edge = ceiling(low)
    before = minimum(edge - low, size)
    return edge, before, size - before


@inlined
def _locate(source: Source, stride: int, batch: Batch, adjoint: bool) -> None:
    """Each voxel's first pixel, and how it covers its lines and rows. To project, ``source`` has its value."""
    (values, spacing, weight), (out, count) = source, batch
    across = np.float32(4 * stride)
    origin = np.float32(WHOLE - 4) - across
    for _ in range(count):
        inverse = load(out, _INVERSE)
        line, before, beyond = _overlap(load(out, _LINE), load(out, _WIDTH), inverse)
        store(out, _WIDTH, beyond)
        if adjoint:
            store(out, _PAIRS, before)
        else:
            mass = load(out, _MASS) * (weight * load(values, 0))
            store(out, _PAIRS, before * mass)
            store(out, _PAIRS + LANES, minimum(beyond, 1) * mass)
        row, before, beyond = _overlap(load(out, _ROW), load(out, _HEIGHT), inverse)
        store(out, _OFFSETS, line * across + (row * 4 + origin))
        one, two = minimum(beyond, 1), minimum(beyond, 2)
        if adjoint:
            store(out, _QUADS, before)
            store(out, _QUADS + LANES, one)
            store(out, _QUADS + 2 * LANES, two - one)
            store(out, _QUADS + 3 * LANES, beyond - two)
        else:
            store_quads(advance(out, _QUADS), (before, one, two - one, beyond - two))
        values, out = advance(values, spacing), advance(out, FOOTPRINT)


@inlined
def _draw(source: Source, octets: Pointer, stride: int, batch: Batch) -> None:
    (values, spacing, weight), (out, count) = source, batch
    for index in range(count):
        offsets, pairs, quads = advance(out, _OFFSETS), advance(out, _PAIRS), advance(out, _QUADS)
        add_outer_products(octets, offsets, pairs, quads)
        if any_above(load(out, _WIDTH), 1):
            _draw_wide(octets, stride, out, load(out, _MASS) * (weight * load(values, index * spacing)))
        out = advance(out, FOOTPRINT)


@compiled
def _draw_wide(octets: Pointer, stride: int, footprint: Pointer, mass: Vec) -> None:
    """Add what lies beyond the first two lines."""
    pairs, rest = advance(footprint, _PAIRS), load(footprint, _WIDTH) - 1
    while any_above(rest, 0):
        store(pairs, 0, _clamped(rest) * mass)
        store(pairs, LANES, _clamped(rest - 1) * mass)
        octets, rest = advance(octets, 16 * stride), rest - 2
        add_outer_products(octets, advance(footprint, _OFFSETS), pairs, advance(footprint, _QUADS))


@inlined
def _clamped(share: Vec) -> Vec:
    return minimum(maximum(share, 0), 1)


@inlined
def _read(image: Pointer, stride: int, batch: Batch) -> None:
    """The adjoint of ``_draw``. What each voxel sees takes the place of its first share."""
    out, count = batch
    for _ in range(count):
        first, second = dot_octets(image, stride, advance(out, _OFFSETS), advance(out, _QUADS))
        total = first * load(out, _PAIRS) + second * minimum(load(out, _WIDTH), 1)
        store(out, _PAIRS, total)
        out = advance(out, FOOTPRINT)
    out = batch[0]
    for _ in range(count):
        lines, rest = image, load(out, _WIDTH)
        while any_above(rest, 1):
            lines = advance(lines, 2 * stride)
            first, second = dot_octets(lines, stride, advance(out, _OFFSETS), advance(out, _QUADS))
            store(out, _PAIRS, load(out, _PAIRS) + first * _clamped(rest - 1) + second * _clamped(rest - 2))
            rest -= 2
        out = advance(out, FOOTPRINT)


@inlined
def _distribute(values: Pointer, stride: int, weights: Pointer, terms: int, batch: Batch) -> None:
    footprints, count = batch
    for term in range(terms):
        weight = weights[term]
        for index in range(count):
            at = index * stride + term * LANES
            store(
                values,
                at,
                load(values, at)
                + weight
                * load(footprints, index * FOOTPRINT + _MASS)
                * load(footprints, index * FOOTPRINT + _PAIRS),
            )


@inlined
def _sweep_patch(
    operands: Operands, view: int, vectors: int, patch: Patch, scratch: Scratch, adjoint: bool
) -> None:
    """Draw the brick into the octets, or add to the brick what it sees of the patch's image."""
    points, values, field, _ = operands.scratch
    tables, ranges = operands.tables, operands.ranges
    k, ranks, j, functions = (
        ranges[view, 0],
        ranges[view, 1] - ranges[view, 0],
        ranges[view, 2],
        ranges[view, 3] - ranges[view, 2],
    )
    m, psi, phi = (
        row_of(tables[0], view),
        advance(row_of(tables[1], view), k),
        advance(row_of(tables[2], view), j),
    )
    left, top, stride = np.float32(patch[0]), np.float32(patch[1]), patch[3]
    matrix = Matrix(
        m[0],
        m[1] - top * m[9],
        m[2] - top * m[10],
        m[3] - top * m[11],
        m[5] - left * m[9],
        m[6] - left * m[10],
        m[7] - left * m[11],
        m[9],
        m[10],
        m[11],
    )
    for start in range(0, vectors, BATCH):
        batch = (address(scratch.footprints), min(BATCH, vectors - start))
        staged = advance(vector_of(field, start), j * 6 * LANES)
        motion = _combined(staged, field.shape[1] * LANES, phi, functions, 6, batch, _QUADS)
        _place(vector_of(points, start), motion, matrix, batch)
        _size(motion, matrix, operands.swelling, batch)
        staged, spacing = advance(vector_of(values, start), k * LANES), values.shape[1] * LANES
        if adjoint:
            _locate(motion, stride, batch, True)
            _read(advance(address(scratch.planes), LANES), stride, batch)
            _distribute(staged, spacing, psi, ranks, batch)
        else:
            seen = _combined(staged, spacing, psi, ranks, 1, batch, _VALUE)
            _locate(seen, stride, batch, False)
            _draw(seen, row_of(scratch.octets, stride), stride, batch)


@compiled
def _fold(scratch: Scratch, patch: Patch) -> None:
    """Sum the octets into the patch's image, and clear them. A line of empty octets comes before the first."""
    stride, pixels = patch[3], patch[2] * patch[3]
    for pixel in range(0, pixels, LANES):
        own, before = (
            load_octets(row_of(scratch.octets, pixel + stride)),
            load_octets(row_of(scratch.octets, pixel)),
        )
        planes = advance(address(scratch.planes), LANES + pixel)
        store(planes, 0, own[0] + before[4])
        store(planes, PLANE, own[1] + before[5])
        store(planes, 2 * PLANE, own[2] + before[6])
        store(planes, 3 * PLANE, own[3] + before[7])
    for pixel in range(0, pixels, LANES):
        planes = advance(address(scratch.planes), LANES + pixel)
        total = load(planes, 0) + load(planes, PLANE - 1) + load(planes, 2 * PLANE - 2)
        store(planes, 0, total + load(planes, 3 * PLANE - 3))
        for part in range(8):
            store(row_of(scratch.octets, pixel + stride), part * LANES, splat(0))


@compiled
def _exchange(
    image: Pointer, patch: Patch, canvas: Floats, view: int, margin: tuple[int, int], fill: bool
) -> None:
    """Fill the patch's image from the canvas, with zeros beyond it; or add the image to the canvas."""
    _, lines, rows = canvas.shape
    left, top = patch[0] + margin[0], patch[1] + margin[1]
    for pixel in range(0, patch[2] * patch[3] if fill else 0, LANES):
        store(image, pixel, splat(0))
    for row in range(max(top, 0) & -LANES, min(top + patch[3], rows), LANES):
        places = ramp() + (row - top)
        for line in range(max(left, 0), min(left + patch[2], lines)):
            here = advance(image, (line - left) * patch[3] + row - top)
            there = advance(address(canvas), (view * lines + line) * rows + row)
            source, target = (there, here) if fill else (here, there)
            inside = if_less(places, 0, 0, if_less(places, patch[3], load(source, 0), 0))
            store(target, 0, load(target, 0) + inside)


@compiled
def sweep_brick(operands: Operands, view: int, vectors: int, scratch: Scratch, adjoint: bool) -> bool:
    """Project the staged brick in one view, or add the adjoint to it.

    Return False, and do nothing, where the field is not mild enough.
    """
    tables, image = operands.tables, advance(address(scratch.planes), LANES)
    patch = _shadow(row_of(tables[0], view), row_of(tables[2], view), scratch.extremes, operands.margin)
    if not patch[2]:
        return False
    if adjoint:
        _exchange(image, patch, operands.canvas, view, operands.margin, adjoint)
    _sweep_patch(operands, view, vectors, patch, scratch, adjoint)
    if not adjoint:
        _fold(scratch, patch)
        _exchange(image, patch, operands.canvas, view, operands.margin, adjoint)
    return True
