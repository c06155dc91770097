"""The fast path for motion: upright geometry, and a brick that is strained only mildly.

Within the brick's shadow nothing needs clamping, and a voxel touches one octet of pixels: two lines of four rows.
The few that are wider get a second pass. Footprints are found in three short loops, which the processor overlaps
better than one long one.
"""

from typing import NamedTuple

import numpy as np

from .bricks import Operands, row_of, vector_of
from .protocol import Floats
from .shadows import MOST_PIXELS, Shadow, exchange_shadow, find_shadow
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
    inlined,
    load,
    load_octets,
    maximum,
    minimum,
    splat,
    store,
    store_quads,
)

_BATCH = 8  # vectors; more would crowd the shadow out of the first-level cache
_FOOTPRINT = 13 * LANES
_INVERSE, _LINE, _ROW, _WIDTH, _HEIGHT, _GAIN, _VALUE, _PAIRS, _, _QUADS = range(0, 10 * LANES, LANES)
# Later loops take the places of what is no longer needed, and the summed field is gone before any shares come
_OFFSETS, _BEYOND, _MASS, _FIELD = _INVERSE, _WIDTH, _GAIN, _PAIRS
_PLANE = MOST_PIXELS + 3 * LANES
_OCTETS = (1 << 14) + 2 * MOST_PIXELS  # all that 16-bit offsets and the wide pass can reach, even by mistake

Batch = tuple[Pointer, int]
"""Footprints, and their number."""
Source = tuple[Pointer, int, np.float32]
"""The first vector of a batch, the floats from one to the next, and a factor."""


class Scratch(NamedTuple):
    """What this path works in. All start as zeros."""

    extremes: Floats
    """Of the staged brick, from ``measure_brick``."""
    footprints: Floats
    octets: Floats
    """An octet of its own for each pixel of a shadow, as sums that overlap in part would stall the processor."""
    planes: Floats
    """A shadow for each of the four rows, after 16 zeros. The first also holds its image."""


def scratch_shapes(channels: int, adjoint: bool) -> tuple[tuple[int, int], ...]:
    """For a field of 6 J ``channels``."""
    return (3 + channels, 2), (_BATCH, _FOOTPRINT), (0 if adjoint else _OCTETS, 8), (4, _PLANE)


class _Affine(NamedTuple):
    """A row of M."""

    z: np.float32
    y: np.float32
    x: np.float32
    origin: np.float32


Matrix = tuple[_Affine, _Affine, _Affine]
"""Of the row, the line and the depth."""


@inlined
def _from_pixel(row: Pointer, depth: Pointer, pixel: int) -> _Affine:
    shift = np.float32(pixel)
    return _Affine(row[0], row[1] - shift * depth[1], row[2] - shift * depth[2], row[3] - shift * depth[3])


@inlined
def _summed_values(staged: Pointer, stride: int, weights: Pointer, terms: int, batch: Batch) -> Source:
    """``Σ weights[term] · staged[term]`` for a batch. A single term is not copied."""
    if terms == 1:
        return staged, stride, weights[0]
    footprints, count = batch
    for index in range(count):
        total = splat(0)
        for term in range(terms):
            total += weights[term] * load(staged, index * stride + term * LANES)
        store(footprints, index * _FOOTPRINT + _VALUE, total)
    return advance(footprints, _VALUE), _FOOTPRINT, np.float32(1)


@inlined
def _summed_field(staged: Pointer, stride: int, weights: Pointer, terms: int, batch: Batch) -> Source:
    """The same, for terms of six channels."""
    if terms == 1:
        return staged, stride, weights[0]
    footprints, count = batch
    for index in range(count):
        a = b = c = d = e = f = splat(0)
        for term in range(terms):
            w, part = weights[term], advance(staged, index * stride + term * 6 * LANES)
            a, b = a + w * load(part, 0), b + w * load(part, LANES)
            c, d = c + w * load(part, 2 * LANES), d + w * load(part, 3 * LANES)
            e, f = e + w * load(part, 4 * LANES), f + w * load(part, 5 * LANES)
        out = advance(footprints, index * _FOOTPRINT + _FIELD)
        store(out, 0, a)
        store(out, LANES, b)
        store(out, 2 * LANES, c)
        store(out, 3 * LANES, d)
        store(out, 4 * LANES, e)
        store(out, 5 * LANES, f)
    return advance(footprints, _FIELD), _FOOTPRINT, np.float32(1)


@inlined
def _place(points: Pointer, motion: Source, matrix: Matrix, batch: Batch) -> None:
    """Where the voxels' centres fall, times their depth; and its inverse."""
    (field, stride, weight), (row, line, depth), (out, count) = motion, matrix, batch
    for _ in range(count):
        y = load(points, LANES) + weight * load(field, LANES)
        x = load(points, 2 * LANES) + weight * load(field, 2 * LANES)
        z = load(points, 0) + weight * load(field, 0)
        store(out, _INVERSE, 1 / (depth.y * y + (depth.x * x + depth.origin)))
        store(out, _LINE, line.y * y + (line.x * x + line.origin))
        store(out, _ROW, row.z * z + (row.y * y + (row.x * x + row.origin)))
        points, field, out = advance(points, 3 * LANES), advance(field, stride), advance(out, _FOOTPRINT)


@inlined
def _size(motion: Source, matrix: Matrix, swelling: np.float32, batch: Batch) -> None:
    """The footprints' widths and heights, times their depth; and the voxels' gain."""
    (field, stride, weight), (row, line, depth), (out, count) = motion, matrix, batch
    rise = abs(row.z)
    for _ in range(count):
        centre = load(out, _LINE) * load(out, _INVERSE)
        deep, wide = 1 + weight * load(field, 4 * LANES), 1 + weight * load(field, 5 * LANES)
        by_y, by_x = absolute(line.y - centre * depth.y), absolute(line.x - centre * depth.x)
        height = rise + rise * weight * load(field, 3 * LANES)
        store(out, _WIDTH, maximum(by_y * deep, by_x * wide))
        store(out, _HEIGHT, height)
        store(out, _GAIN, deep * wide * height * (swelling / rise) + (np.float32(1) - swelling))
        field, out = advance(field, stride), advance(out, _FOOTPRINT)


@inlined
def _overlap(centre: Vec, size: Vec, inverse: Vec) -> tuple[Vec, Vec, Vec]:
    """The end of the first pixel under an interval, and the interval's lengths before and beyond that."""
    low, size = (centre - 0.5 * size) * inverse, size * inverse
    edge = ceiling(low)
    before = minimum(edge - low, size)
    return edge, before, size - before


@inlined
def _locate(source: Source, shadow: Shadow, batch: Batch, adjoint: bool) -> bool:
    """Each voxel's first pixel, and how it covers its lines and rows. Return whether any reaches a third line.

    Projection takes the voxels' values from ``source``.
    """
    (values, stride, weight), (out, count) = source, batch
    across = np.float32(4 * shadow.rows)
    origin, farthest = np.float32(WHOLE - 4) - across, splat(0)
    for _ in range(count):
        inverse, width, height = load(out, _INVERSE), load(out, _WIDTH), load(out, _HEIGHT)
        mass = load(out, _GAIN) / (width * height)
        line, before, beyond = _overlap(load(out, _LINE), width, inverse)
        store(out, _BEYOND, beyond)
        farthest = maximum(beyond, farthest)
        if adjoint:
            store(out, _PAIRS, before)
        else:
            mass *= weight * load(values, 0)
            store(out, _PAIRS, before * mass)
            store(out, _PAIRS + LANES, minimum(beyond, 1) * mass)
        store(out, _MASS, mass)
        row, before, beyond = _overlap(load(out, _ROW), height, inverse)
        store(out, _OFFSETS, line * across + (row * 4 + origin))
        one, two = minimum(beyond, 1), minimum(beyond, 2)
        if adjoint:
            store(out, _QUADS, before)
            store(out, _QUADS + LANES, one)
            store(out, _QUADS + 2 * LANES, two - one)
            store(out, _QUADS + 3 * LANES, beyond - two)
        else:
            store_quads(advance(out, _QUADS), (before, one, two - one, beyond - two))
        values, out = advance(values, stride), advance(out, _FOOTPRINT)
    return bool(any_above(farthest, 1))


@inlined
def _draw(octets: Pointer, batch: Batch) -> None:
    out, count = batch
    for _ in range(count):
        add_outer_products(octets, advance(out, _OFFSETS), advance(out, _PAIRS), advance(out, _QUADS))
        out = advance(out, _FOOTPRINT)


@inlined
def _read(image: Pointer, shadow: Shadow, batch: Batch) -> None:
    """The adjoint of ``_draw``: what each voxel sees becomes its value."""
    out, count = batch
    for _ in range(count):
        first, second = dot_octets(image, shadow.rows, advance(out, _OFFSETS), advance(out, _QUADS))
        seen = first * load(out, _PAIRS) + second * minimum(load(out, _BEYOND), 1)
        store(out, _VALUE, seen * load(out, _MASS))
        out = advance(out, _FOOTPRINT)


@inlined
def _finish_wide(pixels: Pointer, shadow: Shadow, batch: Batch, adjoint: bool) -> None:
    """``_draw`` or ``_read`` what lies beyond the first two lines."""
    footprints, count = batch
    for index in range(count):
        out, line = advance(footprints, index * _FOOTPRINT), 2
        offsets, pairs, quads = advance(out, _OFFSETS), advance(out, _PAIRS), advance(out, _QUADS)
        while any_above(load(out, _BEYOND), line - 1) and line < shadow.lines:
            rest, mass = load(out, _BEYOND) - (line - 1), load(out, _MASS)
            near, far = minimum(maximum(rest, 0), 1) * mass, minimum(maximum(rest - 1, 0), 1) * mass
            if adjoint:
                first, second = dot_octets(advance(pixels, line * shadow.rows), shadow.rows, offsets, quads)
                store(out, _VALUE, load(out, _VALUE) + first * near + second * far)
            else:
                store(pairs, 0, near)
                store(pairs, LANES, far)
                add_outer_products(advance(pixels, 8 * line * shadow.rows), offsets, pairs, quads)
            line += 2


@inlined
def _distribute(staged: Pointer, stride: int, weights: Pointer, terms: int, batch: Batch) -> None:
    """The adjoint of ``_summed_values``."""
    footprints, count = batch
    for term in range(terms):
        weight = weights[term]
        for index in range(count):
            at = index * stride + term * LANES
            store(staged, at, load(staged, at) + weight * load(footprints, index * _FOOTPRINT + _VALUE))


@compiled
def _fold(octets: Pointer, shadow: Shadow, image: Pointer) -> None:
    """Sum the octets into the shadow's image, and clear them. A line of empty octets must come before them."""
    pixels = range(0, shadow.lines * shadow.rows, LANES)
    for pixel in pixels:
        own = load_octets(advance(octets, 8 * pixel))
        before = load_octets(advance(octets, 8 * (pixel - shadow.rows)))
        store(image, pixel, own[0] + before[4])
        store(image, pixel + _PLANE, own[1] + before[5])
        store(image, pixel + 2 * _PLANE, own[2] + before[6])
        store(image, pixel + 3 * _PLANE, own[3] + before[7])
    for pixel in pixels:
        total = load(image, pixel) + load(image, pixel + _PLANE - 1) + load(image, pixel + 2 * _PLANE - 2)
        store(image, pixel, total + load(image, pixel + 3 * _PLANE - 3))
        for part in range(8):
            store(octets, 8 * pixel + part * LANES, splat(0))


@compiled
def sweep_brick(operands: Operands, view: int, vectors: int, scratch: Scratch, adjoint: bool) -> bool:
    """Project the staged brick in one view, or add the adjoint to it.

    Return False, and do nothing, if the motion is not mild.
    """
    (points, values, field, _), tables, ranges = operands.scratch, operands.tables, operands.ranges
    m, psi, phi = row_of(tables[0], view), row_of(tables[1], view), row_of(tables[2], view)
    shadow = find_shadow(m, phi, scratch.extremes, operands.margin)
    if not shadow.lines:
        return False
    k0, k1, j0, j1 = ranges[view, 0], ranges[view, 1], ranges[view, 2], ranges[view, 3]
    psi, phi, depth = advance(psi, k0), advance(phi, j0), advance(m, 8)
    matrix = (
        _from_pixel(m, depth, shadow.top),
        _from_pixel(advance(m, 4), depth, shadow.left),
        _from_pixel(depth, depth, 0),
    )
    image, octets = advance(address(scratch.planes), LANES), row_of(scratch.octets, shadow.rows)
    if adjoint:
        exchange_shadow(image, shadow, operands.canvas, view, operands.margin, adjoint)
    yes, no = np.bool_(True), np.bool_(False)
    for start in range(0, vectors, _BATCH):
        batch = (address(scratch.footprints), min(_BATCH, vectors - start))
        staged = advance(vector_of(field, start), j0 * 6 * LANES)
        motion = _summed_field(staged, field.shape[1] * LANES, phi, j1 - j0, batch)
        _place(vector_of(points, start), motion, matrix, batch)
        _size(motion, matrix, operands.swelling, batch)
        staged, stride = advance(vector_of(values, start), k0 * LANES), values.shape[1] * LANES
        if adjoint:
            wide = _locate((staged, stride, np.float32(0)), shadow, batch, yes)
            _read(image, shadow, batch)
            if wide:
                _finish_wide(image, shadow, batch, yes)
            _distribute(staged, stride, psi, k1 - k0, batch)
        else:
            wide = _locate(_summed_values(staged, stride, psi, k1 - k0, batch), shadow, batch, no)
            _draw(octets, batch)
            if wide:
                _finish_wide(octets, shadow, batch, no)
    if not adjoint:
        _fold(octets, shadow, image)
        exchange_shadow(image, shadow, operands.canvas, view, operands.margin, adjoint)
    return True
