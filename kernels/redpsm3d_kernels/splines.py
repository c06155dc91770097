"""B-splines of a volume at scattered points, sixteen points at a time; and filters along one axis.

A volume is first padded with copies of its faces, so that a point's taps along x are four floats in a row.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .protocol import Floats
from .simd import (
    LANES,
    Pointer,
    Vec,
    absolute,
    address,
    advance,
    any_above,
    floor,
    if_less,
    inlined,
    kernel,
    load,
    load_quads,
    maximum,
    minimum,
    splat,
    store,
    store_offsets,
)


@kernel
def _correlate(source: Floats, taps: Floats, places: NDArray[np.int64], out: Floats) -> None:
    """Along the middle axis. ``places`` has the index of each of its points, and of those beyond its ends."""
    count, size, inner = source.shape
    line = np.empty(len(places), np.float32)
    for outer in range(count):
        given, target = (
            advance(address(source), outer * size * inner),
            advance(address(out), outer * size * inner),
        )
        if inner == 1:
            for at in range(len(places)):
                line[at] = given[places[at]]
        for first in range(size if inner > 1 else 1):
            row, length = advance(target, first * inner), inner if inner > 1 else size
            for at in range(length):
                row[at] = 0
            for tap in range(len(taps)):
                part = (
                    advance(given, places[first + tap] * inner) if inner > 1 else advance(address(line), tap)
                )
                weight = taps[tap]
                for at in range(length):
                    row[at] += weight * part[at]


def correlate(values: Any, taps: Any, axis: int, mirrored: bool) -> Floats:
    """Beyond its ends the axis is mirrored, or else repeats its last value."""
    source, size = np.require(values, np.float32, ["C", "W"]), values.shape[axis]
    places = np.pad(np.arange(size), len(taps) // 2, "symmetric" if mirrored else "edge")
    shape, out = (math.prod(values.shape[:axis]), size, -1), np.empty(values.shape, np.float32)
    _correlate(source.reshape(shape), np.array(taps, np.float32), places, out.reshape(shape))
    return out


@inlined
def _cubic(positions: Pointer, at: int, size: int) -> tuple[Vec, tuple[Vec, Vec, Vec, Vec]]:
    """The first of four padded voxels, and their weights."""
    inside = minimum(maximum(load(positions, at), 0), size - 1)
    t = inside - floor(inside)
    first, last = (1 - t) * (1 - t) * (1 - t) * (1 / 6), t * t * t * (1 / 6)
    second = 2 / 3 - t * t + 3 * last
    return floor(inside), (first, second, 1 - first - second - last, last)


@kernel
def _cubic_at(padded: Floats, depth: int, positions: Floats, out: Floats) -> None:
    (count, planes, height, width), points = padded.shape, positions.shape[1]
    places, offsets = address(positions), np.empty(LANES, np.int32)
    for first in range(0, points, LANES):
        at = min(first, points - LANES)
        wanted = absolute(load(places, 3 * points + at))
        if not any_above(wanted, 0):
            continue
        (z, wz), (y, wy) = _cubic(places, at, depth), _cubic(places, points + at, height - 3)
        x, wx = _cubic(places, 2 * points + at, width - 3)
        store_offsets(address(offsets), z * height + y, width, x)
        for k in range(count):
            value = splat(0)
            for a in range(min(planes, 4)):
                summed = splat(0)
                for b in range(4):
                    row = advance(address(padded), ((k * planes + a) * height + b) * width)
                    taps = load_quads(row, address(offsets))
                    summed += wy[b] * (wx[0] * taps[0] + wx[1] * taps[1] + wx[2] * taps[2] + wx[3] * taps[3])
                value += summed * (wz[a] if planes > 1 else splat(1))
            before = load(address(out), k * points + at)
            store(address(out), k * points + at, if_less(0, wanted, value, before))


@inlined
def _quadratic(
    positions: Pointer, at: int, size: int
) -> tuple[Vec, tuple[Vec, Vec, Vec], tuple[Vec, Vec, Vec]]:
    """The first of the three nearest padded voxels, their weights, and the weights' slopes."""
    inside = minimum(maximum(load(positions, at), 0), size - 1)
    middle = floor(inside + 0.5)
    t = inside - middle
    return (
        middle,
        ((0.5 - t) * (0.5 - t) * 0.5, 0.75 - t * t, (0.5 + t) * (0.5 + t) * 0.5),
        (t - 0.5, -2 * t, t + 0.5),
    )


@kernel
def _quadratic_at(padded: Floats, depth: int, positions: Floats, out: Floats) -> None:
    (planes, height, width), points = padded.shape, positions.shape[1]
    places, offsets, is_solid = address(positions), np.empty(LANES, np.int32), planes > depth
    for first in range(0, points, LANES):
        at = min(first, points - LANES)
        (z, wz, sz), (y, wy, sy) = _quadratic(places, at, depth), _quadratic(places, points + at, height - 3)
        x, wx, sx = _quadratic(places, 2 * points + at, width - 3)
        store_offsets(address(offsets), z * height + y, width, x)
        value = by_z = by_y = by_x = splat(0)
        for a in range(3 if is_solid else 1):
            share, slope = (wz[a], sz[a]) if is_solid else (splat(1), splat(0))
            for b in range(3):
                taps = load_quads(advance(address(padded), (a * height + b) * width), address(offsets))
                line = wx[0] * taps[0] + wx[1] * taps[1] + wx[2] * taps[2]
                value += share * wy[b] * line
                by_z += slope * wy[b] * line
                by_y += share * sy[b] * line
                by_x += share * wy[b] * (sx[0] * taps[0] + sx[1] * taps[1] + sx[2] * taps[2])
        for channel, found in enumerate((value, by_z, by_y, by_x)):
            store(address(out), channel * points + at, found)


def _sampled(work: Any, volumes: Floats, across_slices: bool, positions: Floats, out: Floats) -> None:
    depth, count = volumes.shape[-3], positions.shape[1]
    rims = [(0, 0)] * (volumes.ndim - 3) + [(1, 2) if across_slices else (0, 0), (1, 2), (1, 2)]
    padded = np.require(np.pad(volumes, rims, "edge"), np.float32, "C")
    if count >= LANES:
        work(padded, depth, np.require(positions, np.float32, ["C", "W"]), out)
        return
    positions, full = (
        np.pad(few, ((0, 0), (0, LANES - count))).astype(np.float32, "C") for few in (positions, out)
    )
    work(padded, depth, positions, full)
    out[:] = full[:, :count]


def cubic_at(splines: Floats, positions: Floats, out: Floats) -> None:
    """``(k, z, y, x)`` at ``(4, point)``, into a contiguous ``(k, point)``. A fourth entry of 0 skips a point."""
    _sampled(_cubic_at, splines, splines.shape[1] > 1, positions, out)


def quadratic_at(volume: Floats, positions: Floats, across_slices: bool) -> Floats:
    """``(4, point)``: the value and its three slopes at ``(3, point)``."""
    _sampled(
        _quadratic_at, volume, across_slices, positions, out := np.empty((4, positions.shape[1]), np.float32)
    )
    return out
