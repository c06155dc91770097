"""Parallel projections of whole slices, by the Fourier slice theorem.

A slice is transformed on a finer grid of frequencies. Sixteen views at a time are interpolated from 4×4 of those,
multiplied by the spectra of the voxel's footprint and of the pixel, and transformed back. The adjoint takes the same
steps in reverse.

The spectrum is ``(kx + 1, ky + 1, real or imaginary)``. Slices are real, so it holds only ky ≥ −1. Between the
transforms along y and x, it has 16 real parts and then 16 imaginary ones in turn.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import fft
from .fft import ELEMENT, Complex, times
from .protocol import Floats
from .simd import (
    LANES,
    Pointer,
    Vec,
    address,
    advance,
    blend_octets,
    compiled,
    deinterleave,
    floor,
    fraction,
    if_less,
    inlined,
    interleave,
    kernel,
    load,
    load_octets,
    minimum,
    prefetch,
    splat,
    spread_octet,
    store,
    store_half_octets,
    store_offsets,
    transpose,
)

TAPS = 4
OVERSAMPLING = 1.5
_SHAPE = np.pi * np.sqrt((TAPS * (1 - 0.5 / OVERSAMPLING)) ** 2 - 0.8)  # Beatty et al., IEEE TMI 2005
RATE_Y, RATE_X, WIDTH, TURN_REAL, TURN_IMAGINARY, MASS = range(6)
"""Rows of ``Group`` tables. From one frequency of a view to the next: the cycles a voxel along y and x, the cycles
across a footprint, and the change of phase. Then the view's weight."""
_AHEAD = 8  # rows
POINT = 17 * LANES
"""Floats that describe one frequency of 16 views."""
_IN_Y, _IN_X, _OCTETS, _SIGN = 0, 4 * LANES, 8 * LANES, 16 * LANES
RUN = TAPS
"""Frequencies whose taps are found before any is read. Each prefetches one row of a later one's."""


def _fitted_window() -> Floats:
    """The outer and the inner pair of taps of a Kaiser–Bessel window, as polynomials in their offset."""
    offsets = np.cos(np.linspace(0, np.pi, 64)) / 2
    taps = np.i0(_SHAPE * np.sqrt((1 - ((offsets[:, None] + (1.5, 0.5)) / 2) ** 2).clip(0))) / np.i0(_SHAPE)
    return np.ascontiguousarray(np.polynomial.polynomial.polyfit(offsets, taps, 5).T, np.float32)


WINDOW = _fitted_window()
_SQUARES = np.linspace(0, 1, 64)
_SINC = np.polynomial.polynomial.polyfit(_SQUARES, np.sinc(np.sqrt(_SQUARES)), 5).astype(np.float32)


def correction(size: int, length: int) -> Floats:
    """What to multiply the voxels of an axis by, to undo the window."""
    offsets = (np.arange(32) + 0.5) / 32 - 0.5
    taps = np.polynomial.polynomial.polyval(offsets, WINDOW.T.astype(float)).ravel()
    phases = np.outer((np.arange(size) - size // 2) / length, (offsets + np.array([[1.5], [0.5]])).ravel())
    return (16 / (np.cos(2 * np.pi * phases) @ taps)).astype(np.float32)


class Axis(NamedTuple):
    plan: fft.Plan
    correction: Floats
    """For each voxel, and zeros up to a multiple of 32."""
    size: int


class Room(NamedTuple):
    spectrum: Floats
    line: Floats
    square: Floats
    """``(4, 16, 16)``."""
    points: Floats
    """``(RUN, POINT)``."""
    offsets: NDArray[np.int32]
    """``(RUN + 1, 16)``."""


@inlined
def _around(index: int, length: int) -> int:
    """``index % length``, up to one length outside. On a line, the middle voxel comes first."""
    return index + length if index < 0 else index - length * (index >= length)


@inlined
def _clear(line: Pointer, first: int, last: int) -> None:
    for at in range(first * ELEMENT, last * ELEMENT, LANES):
        store(line, at, splat(0))


@inlined
def _clear_padding(line: Pointer, size: int, length: int) -> None:
    _clear(line, size - size // 2, length - size // 2)


@compiled
def _along_y(image: Pointer, stride: int, y: Axis, x: Axis, room: Room) -> None:
    """Two strips of 16 columns are transformed as one complex strip, and then told apart by symmetry."""
    line, square, pitch = address(room.line), address(room.square), room.spectrum.shape[1]
    places, length = address(y.plan.places), len(y.plan.places)
    for first in range(0, x.size, ELEMENT):
        _clear_padding(line, y.size, length)
        weights = advance(address(x.correction), first)
        for row in range(y.size):
            source, at = advance(image, row * stride + first), _around(row - y.size // 2, length) * ELEMENT
            if first + ELEMENT > x.size:
                for column in range(ELEMENT):
                    square[column] = source[column] if first + column < x.size else np.float32(0)
                source = square
            for half in (0, LANES):
                prefetch(source, _AHEAD * stride + half)
                store(line, at + half, load(source, half) * load(weights, half) * address(y.correction)[row])
        fft.run(line, y.plan, False)
        for block in range(0, length // 2 + TAPS, LANES):
            for lane in range(LANES):
                a, b = places[_around(block + lane - 1, length)], places[_around(1 - block - lane, length)]
                ar, ai, br, bi = load(line, a), load(line, a + LANES), load(line, b), load(line, b + LANES)
                store(square, lane * LANES, 0.5 * (ar + br))
                store(square, (lane + LANES) * LANES, 0.5 * (ai - bi))
                store(square, (lane + 2 * LANES) * LANES, 0.5 * (ai + bi))
                store(square, (lane + 3 * LANES) * LANES, 0.5 * (br - ar))
            for part in range(4):
                at = (first + part // 2 * LANES) * pitch + 2 * block + part % 2 * LANES
                transpose(
                    advance(square, part * LANES * LANES), LANES, advance(address(room.spectrum), at), pitch
                )


@compiled
def _back_along_y(image: Pointer, stride: int, y: Axis, x: Axis, room: Room) -> None:
    line, square, pitch = address(room.line), address(room.square), room.spectrum.shape[1]
    places, length = address(y.plan.places), len(y.plan.places)
    for first in range(0, x.size, ELEMENT):
        _clear(line, 0, length)
        for block in range(0, length // 2 + TAPS, LANES):
            for part in range(4):
                at = (first + part // 2 * LANES) * pitch + 2 * block + part % 2 * LANES
                transpose(
                    advance(address(room.spectrum), at), pitch, advance(square, part * LANES * LANES), LANES
                )
            for lane in range(LANES):
                ar, ai = load(square, lane * LANES), load(square, (lane + LANES) * LANES)
                br, bi = load(square, (lane + 2 * LANES) * LANES), load(square, (lane + 3 * LANES) * LANES)
                a = advance(line, _around(block + lane - 1, length) * ELEMENT)
                store(a, 0, load(a, 0) + 0.5 * (ar - bi))
                store(a, LANES, load(a, LANES) + 0.5 * (ai + br))
                b = advance(line, _around(1 - block - lane, length) * ELEMENT)
                store(b, 0, load(b, 0) + 0.5 * (ar + bi))
                store(b, LANES, load(b, LANES) + 0.5 * (br - ai))
        fft.run(line, y.plan, True)
        weights = advance(address(x.correction), first)
        for row in range(y.size):
            target, at = advance(image, row * stride + first), places[_around(row - y.size // 2, length)]
            whole = first + ELEMENT <= x.size
            for half in (0, LANES):
                prefetch(target, _AHEAD * stride + half)
                value = load(line, at + half) * load(weights, half) * address(y.correction)[row]
                store(target if whole else square, half, value + load(target, half) if whole else value)
            for column in range(0 if whole else x.size - first):
                target[column] += square[column]


@compiled
def _along_x(y: Axis, x: Axis, room: Room, adjoint: bool) -> None:
    line, pitch = address(room.line), room.spectrum.shape[1]
    places, length = address(x.plan.places), len(x.plan.places)
    for block in range(0, len(y.plan.places) // 2 + TAPS, LANES):
        strip = advance(address(room.spectrum), 2 * block)
        _clear_padding(line, 0 if adjoint else x.size, length)
        for row in range(length + TAPS if adjoint else x.size):
            re, im = load(strip, row * pitch), load(strip, row * pitch + LANES)
            prefetch(strip, (row + _AHEAD) * pitch)
            prefetch(strip, (row + _AHEAD) * pitch + LANES)
            at = _around(row - (1 if adjoint else x.size // 2), length) * ELEMENT
            if adjoint:
                re, im = deinterleave(re, im)
                re, im = re + load(line, at), im + load(line, at + LANES)
            store(line, at, re)
            store(line, at + LANES, im)
        fft.run(line, x.plan, adjoint)
        for row in range(x.size if adjoint else length + TAPS):
            at = places[_around(row - (x.size // 2 if adjoint else 1), length)]
            re, im = load(line, at), load(line, at + LANES)
            if not adjoint:
                re, im = interleave(re, im)
            prefetch(strip, (row + _AHEAD) * pitch)
            prefetch(strip, (row + _AHEAD) * pitch + LANES)
            store(strip, row * pitch, re)
            store(strip, row * pitch + LANES, im)


@inlined
def _pair(offset: Vec, square: Vec, c: Floats) -> tuple[Vec, Vec]:
    even, odd = c[0] + square * (c[2] + square * c[4]), offset * (c[1] + square * (c[3] + square * c[5]))
    return even + odd, even - odd


@inlined
def _taps(position: Vec) -> tuple[Vec, Vec, Vec, Vec]:
    offset = fraction(position) - 0.5
    outer, inner = _pair(offset, offset * offset, WINDOW[0]), _pair(offset, offset * offset, WINDOW[1])
    return outer[0], inner[0], inner[1], outer[1]


@inlined
def _sinc(cycles: Vec) -> Vec:
    """Up to its first zero."""
    s, c = minimum(cycles * cycles, 1), _SINC
    return c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * (c[4] + s * c[5]))))


@inlined
def _locate(
    group: Pointer, j: int, lengths: tuple[int, int], pitch: int, offsets: Pointer
) -> tuple[Vec, Vec, Vec]:
    """Where frequency ``j`` of 16 views lies, and the sign of its ky. A negative one is read from its opposite."""
    ky, kx = load(group, RATE_Y * LANES) * j, load(group, RATE_X * LANES) * j
    ky -= floor(ky + 0.5)
    sign = if_less(ky, 0, -1, 1)
    ky, kx = ky * sign * lengths[0], fraction(kx * sign) * lengths[1]
    store_offsets(offsets, kx, pitch, 2 * floor(ky))
    return ky, kx, sign


@inlined
def _weigh(ky: Vec, kx: Vec, sign: Vec, out: Pointer) -> None:
    in_y, in_x = _taps(ky), _taps(kx)
    for tap in range(TAPS):
        store(out, _IN_Y + tap * LANES, in_y[tap])
        store(out, _IN_X + tap * LANES, in_x[tap])
    store(out, _SIGN, sign)


@inlined
def _finish(point: Pointer) -> Complex:
    """The conjugate of 16 values, from their taps along y."""
    v, a, b = load_octets(advance(point, _OCTETS)), load(point, _IN_Y), load(point, _IN_Y + LANES)
    c, d = load(point, _IN_Y + 2 * LANES), load(point, _IN_Y + 3 * LANES)
    re, im = v[0] * a + v[2] * b + v[4] * c + v[6] * d, v[1] * a + v[3] * b + v[5] * c + v[7] * d
    return re, 0 - im * load(point, _SIGN)


@inlined
def _begin(point: Pointer, value: Complex) -> None:
    re, im = value[0], value[1] * load(point, _SIGN)
    for tap in (0, 2):
        a, b = load(point, _IN_Y + tap * LANES), load(point, _IN_Y + (tap + 1) * LANES)
        store_half_octets(advance(point, _OCTETS + 2 * tap), re * a, im * a, re * b, im * b)


@compiled
def _sample(
    group: Pointer, pixel: Floats, lengths: tuple[int, int], detector: fft.Plan, room: Room, adjoint: bool
) -> None:
    """Between the spectrum and the line, which holds the spectra of 16 views: conjugated, if not the adjoint."""
    line, spectrum, pitch = address(room.line), address(room.spectrum), room.spectrum.shape[1]
    points, offsets, gains, places = (
        address(room.points),
        address(room.offsets),
        address(pixel),
        address(detector.places),
    )
    phase: Complex = (load(group, MASS * LANES), splat(0))
    for first in range(0, len(pixel), RUN):
        count = min(RUN, len(pixel) - first)
        for j in range(count):
            point = advance(points, j * POINT)
            ky, kx, sign = _locate(group, first + j, lengths, pitch, advance(offsets, j * LANES))
            _weigh(ky, kx, sign, point)
            response = _sinc(load(group, WIDTH * LANES) * (first + j)) * gains[first + j]
            factor = (phase[0] * response, phase[1] * response)
            phase = times(phase, (load(group, TURN_REAL * LANES), load(group, TURN_IMAGINARY * LANES)))
            if adjoint:
                _begin(
                    point,
                    times((load(line, places[first + j]), load(line, places[first + j] + LANES)), factor),
                )
            else:
                store(line, (first + j) * ELEMENT, factor[0])
                store(line, (first + j) * ELEMENT + LANES, factor[1])
        _locate(group, first + 4 * RUN, lengths, pitch, advance(offsets, RUN * LANES))
        for j in range(count):
            point = advance(points, j * POINT)
            for lane in range(LANES):
                prefetch(spectrum, offsets[RUN * LANES + lane] + j * pitch + 4)
                rows, weights = advance(spectrum, offsets[j * LANES + lane]), advance(point, _IN_X + lane)
                if adjoint:
                    spread_octet(rows, pitch, weights, advance(point, _OCTETS + 8 * lane))
                else:
                    blend_octets(rows, pitch, weights, advance(point, _OCTETS + 8 * lane))
        for j in range(0 if adjoint else count):
            at = advance(line, (first + j) * ELEMENT)
            re, im = times(_finish(advance(points, j * POINT)), (load(at, 0), load(at, LANES)))
            store(at, 0, re)
            store(at, LANES, im)


@compiled
def _exchange(
    rows: Pointer, stride: int, views: Pointer, columns: int, detector: fft.Plan, room: Room, adjoint: bool
) -> None:
    """Add the line's real part to the rows of 16 views, or fill it from them. Rows are padded to whole vectors."""
    line, square = address(room.line), address(room.square)
    turned = advance(square, LANES * LANES)
    for first in range(0, columns, LANES):
        if adjoint:
            for lane in range(LANES):
                store(square, lane * LANES, load(rows, views[lane] * stride + first))
            transpose(square, LANES, advance(line, first * ELEMENT), ELEMENT)
            continue
        for lane in range(LANES):
            store(square, lane * LANES, load(line, address(detector.places)[first + lane]))
        transpose(square, LANES, turned, LANES)
        for lane in range(LANES):
            at = views[lane] * stride + first
            store(rows, at, load(rows, at) + load(turned, lane * LANES))


@kernel
def sweep(
    corner: Floats,
    strides: tuple[int, int],
    axes: tuple[Axis, Axis],
    rows: Floats,
    views: NDArray[np.int64],
    groups: Floats,
    pixel: Floats,
    detector: fft.Plan,
    room: Room,
    adjoint: bool,
) -> None:
    """Add the projections of one volume to ``rows``, which is ``(view, slice, column)``, or the adjoint to the volume.

    The volume starts at ``corner``, and has ``strides`` along z and y. ``groups`` is ``(group, table's row, lane)``,
    and ``views`` the view in each of their lanes. ``pixel`` weighs the frequencies of a view.
    """
    y, x = axes
    _, slices, columns = rows.shape
    line, length, lengths = address(room.line), len(detector.places), (len(y.plan.places), len(x.plan.places))
    for z in range(slices):
        image, first = advance(address(corner), z * strides[0]), advance(address(rows), z * columns)
        if adjoint:
            _clear(address(room.spectrum), 0, room.spectrum.size // ELEMENT)
        else:
            _along_y(image, strides[1], y, x, room)
            _along_x(y, x, room, adjoint)
        for index in range(len(groups)):
            group, lanes = (
                advance(address(groups), index * groups[0].size),
                advance(address(views), index * LANES),
            )
            _clear(line, 0 if adjoint else len(pixel), length)
            if adjoint:
                _exchange(first, slices * columns, lanes, columns, detector, room, adjoint)
                fft.run(line, detector, False)
            _sample(group, pixel, lengths, detector, room, adjoint)
            if not adjoint:
                fft.run(line, detector, False)
                _exchange(first, slices * columns, lanes, columns, detector, room, adjoint)
        if adjoint:
            _along_x(y, x, room, adjoint)
            _back_along_y(image, strides[1], y, x, room)
