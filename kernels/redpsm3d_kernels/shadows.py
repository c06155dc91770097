"""The shadow of a moving brick in upright geometry: a small part of the canvas that holds all of its footprints.

It is found from bounds on the field over the brick. The same bounds tell whether the motion is mild: whether no
limit on a footprint's size can bind, and each voxel's height is set by its edge along z.
"""

from typing import NamedTuple

import numpy as np

from .bricks import Operands, row_of, vector_of
from .protocol import MIN_STRETCH, Floats
from .simd import (
    LANES,
    Pointer,
    address,
    advance,
    compiled,
    if_less,
    inlined,
    load,
    maximum,
    minimum,
    ramp,
    splat,
    store,
)

MOST_PIXELS = 8192
"""In a shadow and two more lines."""
_TALLEST = 2.99  # rows; such a footprint touches at most four
_NEAREST = 0.01  # of the depth of the volume's centre
_ROUNDING = 0.05  # pixels

Span = tuple[float, float]


class Shadow(NamedTuple):
    """Its first line and row in the window, and its size. As an image, it is ``(lines, rows)``."""

    left: int
    top: int
    lines: int
    rows: int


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
def measure_brick(operands: Operands, vectors: int, extremes: Floats) -> None:
    """Write the least and greatest of the staged positions, then of the field, as ``(3 + 6 J, 2)``."""
    points, _, field, footprints = operands.scratch
    _find_extremes(points, vectors, address(footprints), row_of(extremes, 0))
    _find_extremes(field, vectors, address(footprints), row_of(extremes, 3))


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
def find_shadow(matrix: Pointer, phi: Pointer, extremes: Floats, margin: tuple[int, int]) -> Shadow:
    """It has room for four rows, and lines in pairs, from each footprint's first pixel. It is empty unless mild."""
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
    height = abs(matrix[0]) * tall[1] / nearest
    width = _extent(across, depth_row, lines, deep, wide) / nearest
    left, top = np.floor(lines[0] - width / 2 - _ROUNDING), np.floor(rows[0] - height / 2 - _ROUNDING)
    line_count, row_count = np.floor(lines[1] - left + width) + 3, np.floor(rows[1] - top) + 4
    mild = (
        nearest > _NEAREST
        and min(tall[0], deep[0], wide[0]) >= MIN_STRETCH
        and _extent(matrix, depth_row, rows, deep, wide) <= abs(matrix[0]) * tall[0]
        and height <= min(_TALLEST, margin[1] - 5)
        and width <= margin[0] - 2
        and 0 < (line_count + 2) * row_count <= MOST_PIXELS
    )
    return Shadow(int(left), int(top), int(line_count), int(row_count)) if mild else Shadow(0, 0, 0, 0)


@compiled
def exchange_shadow(
    image: Pointer, shadow: Shadow, canvas: Floats, view: int, margin: tuple[int, int], fill: bool
) -> None:
    """Fill the shadow's image from the canvas, with zeros beyond that; or add the image to the canvas.

    The image needs 16 floats of room on both sides.
    """
    _, lines, rows = canvas.shape
    left, top = shadow.left + margin[0], shadow.top + margin[1]
    for pixel in range(0, shadow.lines * shadow.rows if fill else 0, LANES):
        store(image, pixel, splat(0))
    for row in range(max(top, 0) & -LANES, min(top + shadow.rows, rows), LANES):
        places = ramp() + (row - top)
        for line in range(max(left, 0), min(left + shadow.lines, lines)):
            here = advance(image, (line - left) * shadow.rows + row - top)
            there = advance(address(canvas), (view * lines + line) * rows + row)
            source, target = (there, here) if fill else (here, there)
            inside = if_less(places, 0, 0, if_less(places, shadow.rows, load(source, 0), 0))
            store(target, 0, load(target, 0) + inside)
