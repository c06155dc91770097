"""Each 8×8 patch of a movie as runs of frames in which it does not change, and back.

A strip of patches is staged as ``(patch, frame, pixel)``, in noise levels. All that is decided about a patch follows
from the inner products between its frames.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import memory
from .patch_shape import PATCH, PATCH_HALO
from .protocol import Floats
from .simd import (
    LANES,
    Pointer,
    address,
    advance,
    compiled,
    inlined,
    kernel,
    load,
    move_octet,
    splat,
    store,
    total,
)

PIXELS = PATCH * PATCH
STRIP = 32
"""Patches that are staged together."""
POWERS = 8
STEEPER, LEAK = np.float32(1.6), np.float32(0.12)
"""A frame beside a cut shows too little of a real share of the step, and a little of it even with none."""
BRIEF = np.float32(2)
"""A run of n frames costs ``1 + 2 / n`` prices: a change within a sweep of views leaves lobes for a frame or two."""

Indices = NDArray[np.int64]


class Planes(NamedTuple):
    """A pixel lies in ``values[frame]`` at the sum of the offsets of its plane, its row and its column."""

    values: Floats
    planes: Indices
    rows: Indices
    columns: Indices


class Runs(NamedTuple):
    """In the order of their patches, and then of time."""

    means: Floats
    """``(run, pixel)``."""
    lengths: NDArray[np.int32]
    firsts: NDArray[np.int32]
    """The first run of each patch, and then the number of runs."""


def room_for(frames: int) -> tuple[Floats, Floats, Floats]:
    """Scratch for ``find`` and ``main_changes``: a strip, the inner products, and three lines."""
    return (
        memory.zeros(STRIP, frames, PIXELS),
        memory.zeros(frames, frames),
        memory.zeros(3, max(frames + 1, PIXELS)),
    )


@inlined
def _dot(a: Pointer, b: Pointer) -> np.float32:
    first = load(a, 0) * load(b, 0) + load(a, LANES) * load(b, LANES)
    return np.float32(
        total(first + load(a, 2 * LANES) * load(b, 2 * LANES) + load(a, 3 * LANES) * load(b, 3 * LANES))
    )


@inlined
def _cut(frame: Pointer, rows: Pointer, columns: Pointer, out: Pointer) -> None:
    if columns[PATCH - 1] - columns[0] == PATCH - 1:
        for row in range(PATCH):
            move_octet(advance(frame, rows[row] + columns[0]), advance(out, row * PATCH), False)
    else:
        for pixel in range(PIXELS):
            out[pixel] = frame[rows[pixel // PATCH] + columns[pixel % PATCH]]


@compiled
def _stage(source: Planes, plane: int, row: int, column: int, count: int, strip: Floats) -> None:
    rows, columns, out = advance(address(source.rows), row), address(source.columns), address(strip)
    frames, size = source.values.shape
    for frame in range(frames):
        pixels = advance(address(source.values), frame * size + address(source.planes)[plane])
        for patch in range(count):
            _cut(
                pixels,
                rows,
                advance(columns, column + patch * PATCH),
                advance(out, (patch * frames + frame) * PIXELS),
            )


@compiled
def _centre(patch: Pointer, frames: int, scale: np.float32, mean: Pointer, gram: Pointer) -> None:
    """Scale the frames, take their mean out, and write their inner products."""
    for at in range(0, PIXELS, LANES):
        middle = splat(0)
        for frame in range(frames):
            middle += load(patch, frame * PIXELS + at)
        middle *= 1 / frames
        store(mean, at, middle * scale)
        for frame in range(frames):
            store(patch, frame * PIXELS + at, (load(patch, frame * PIXELS + at) - middle) * scale)
    for a in range(frames):
        for b in range(a + 1):
            gram[a * frames + b] = gram[b * frames + a] = _dot(
                advance(patch, a * PIXELS), advance(patch, b * PIXELS)
            )


@compiled
def _stress_levels(patch: Pointer, frames: int, weight: np.float32, levels: Pointer, gram: Pointer) -> None:
    """Add the products of the frames' means over the patch, ``weight`` times more."""
    for a in range(frames):
        sums = splat(0)
        for at in range(0, PIXELS, LANES):
            sums += load(patch, a * PIXELS + at)
        levels[a] = total(sums)
    for a in range(frames):
        level = levels[a] * weight / np.float32(PIXELS)
        for b in range(frames):
            gram[a * frames + b] += level * levels[b]


@compiled
def _best_cuts(gram: Pointer, frames: int, price: np.float32, work: Pointer, starts: Pointer) -> None:
    """Dynamic programming for the least squared error plus prices. A run to frame b begins at ``starts[b]``."""
    best, squares = work, advance(work, frames + 1)  # of the first b frames; and of the sum from frame a to b
    best[0] = 0
    for b in range(frames):
        row, reach, most, start = advance(gram, b * frames), np.float32(0), np.float32(-np.inf), 0
        squares[b] = 0
        for a in range(b, -1, -1):
            reach += row[a]
            squares[a] += reach + reach - row[b]
            gain = best[a] + (squares[a] - price * BRIEF) / np.float32(b + 1 - a)
            most, start = (gain, a) if gain >= most else (most, start)
        best[b + 1], starts[b] = most - price, start


@kernel
def find(
    source: Planes,
    corner: tuple[int, int],
    wanted: NDArray[np.bool_],
    scale: np.float32,
    price: np.float32,
    level_weight: np.float32,
    out: Runs,
    scratch: tuple[Floats, Floats, Floats],
    starts: Indices,
) -> None:
    """Cut into runs the ``wanted`` ones among the patches ``(plane, row, column)`` from ``corner`` on."""
    frames, (planes, down, across) = len(source.values), wanted.shape
    (strip, gram, work), mean, count = scratch, scratch[2][2], 0
    for index in range(planes * down * across):
        plane, row, column = index // (down * across), index // across % down, index % across
        if column % STRIP == 0:
            _stage(
                source,
                plane,
                corner[0] + row * PATCH,
                corner[1] + column * PATCH,
                min(STRIP, across - column),
                strip,
            )
        out.firsts[index] = count
        if not wanted[plane, row, column]:
            continue
        patch = advance(address(strip), column % STRIP * frames * PIXELS)
        _centre(patch, frames, scale, address(mean), address(gram))
        _stress_levels(patch, frames, level_weight, address(work), address(gram))
        _best_cuts(address(gram), frames, price, address(work), address(starts))
        stop = frames
        while stop:
            stop, count = starts[stop - 1], count + 1
        stop, run = frames, count
        while stop:
            start, run = starts[stop - 1], run - 1
            for at in range(0, PIXELS, LANES):
                sums = splat(0)
                for frame in range(start, stop):
                    sums += load(patch, frame * PIXELS + at)
                store(
                    address(out.means),
                    run * PIXELS + at,
                    sums * (1 / (stop - start)) + load(address(mean), at),
                )
            out.lengths[run], stop = stop - start, start
    out.firsts[planes * down * across] = count


@inlined
def _towards(
    frame: Pointer, scale: np.float32, mean: Pointer, own: Pointer, other: Pointer, out: Pointer
) -> None:
    """Move a frame at the end of a run up to half way to the next. That times a change within a frame."""
    along = size = splat(0)
    for at in range(0, PIXELS, LANES):
        step = load(other, at) - load(own, at)
        along, size = along + step * (load(frame, at) * scale - load(mean, at)), size + step * step
    share = min(
        max(total(along) / (total(size) + np.float32(1)) * STEEPER - LEAK, np.float32(0)), np.float32(0.5)
    )
    for at in range(0, PIXELS, LANES):
        store(out, at, load(out, at) + (load(other, at) - load(own, at)) * share)


@inlined
def _add(
    patch: Pointer,
    frame: Pointer,
    rows: Pointer,
    columns: Pointer,
    row: int,
    column: int,
    core: tuple[int, int],
) -> None:
    """Add what lies in the core of a patch at this place in it."""
    for at in range(max(-row, 0), min(core[0] - row, PATCH)):
        line = advance(frame, rows[row + at])
        if 0 <= column <= core[1] - PATCH:
            move_octet(advance(patch, at * PATCH), advance(line, columns[column]), True)
        else:
            for pixel in range(max(-column, 0), min(core[1] - column, PATCH)):
                line[columns[column + pixel]] += patch[at * PATCH + pixel]


@kernel
def render(
    source: Planes,
    corner: tuple[int, int],
    shape: tuple[int, int, int],
    scale: np.float32,
    runs: Runs,
    clean: Floats,
    window: Floats,
    out: Planes,
    scratch: tuple[Floats, Indices],
) -> None:
    """Add the patches, made of their ``clean`` runs, times ``window`` to ``out``.

    That lacks the ``PATCH_HALO`` rows and columns that ``source`` has on each side, and its columns are contiguous.
    """
    (planes, down, across), frames, core = shape, len(source.values), (len(out.rows), len(out.columns))
    patch, noisy = address(scratch[0]), advance(address(scratch[0]), PIXELS)
    current, begun = (
        address(scratch[1]),
        advance(address(scratch[1]), across),
    )  # each patch's run, and its first frame
    lengths, columns, targets = (
        address(runs.lengths),
        address(source.columns),
        (address(out.rows), address(out.columns)),
    )
    means, states, weights = address(runs.means), address(clean), address(window)
    for strip in range(planes * down):
        plane, row, firsts = (
            strip // down,
            corner[0] + strip % down * PATCH,
            advance(address(runs.firsts), strip * across),
        )
        for index in range(across):
            current[index], begun[index] = firsts[index], 0
        for frame in range(frames):
            pixels = advance(address(source.values), frame * source.values.shape[1] + source.planes[plane])
            target = advance(address(out.values), frame * out.values.shape[1] + out.planes[plane])
            for index in range(across):
                run, column = current[index], corner[1] + index * PATCH
                if run == firsts[index + 1]:
                    continue
                own, ends = advance(states, run * PIXELS), frame + 1 == begun[index] + lengths[run]
                for at in range(0, PIXELS, LANES):
                    store(patch, at, load(own, at))
                for side, meets in (
                    (-PIXELS, 0 < frame == begun[index]),
                    (PIXELS, ends and frame + 1 < frames),
                ):
                    if meets:
                        _cut(pixels, advance(address(source.rows), row), advance(columns, column), noisy)
                        _towards(noisy, scale, advance(means, run * PIXELS), own, advance(own, side), patch)
                for at in range(0, PIXELS, LANES):
                    store(patch, at, load(patch, at) * load(weights, at))
                _add(patch, target, targets[0], targets[1], row - PATCH_HALO, column - PATCH_HALO, core)
                if ends:
                    current[index], begun[index] = run + 1, frame + 1


@compiled
def _leading(gram: Floats, course: Floats, product: Floats) -> np.float32:
    """The largest eigenvalue, and its vector in ``course``. The start has some of every step and of every period."""
    frames, size = len(gram), np.float32(0)
    for frame in range(frames):
        course[frame] = frame / frames + frame * frame * 0.618 % 1
    for _ in range(POWERS):
        product[:] = 0
        for a in range(frames):
            for b in range(frames):
                product[b] += gram[a, b] * course[a]
        size = np.float32(np.sqrt((product * product).sum()))
        for frame in range(frames):
            course[frame] = product[frame] / (size + np.float32(1e-20))
    return size


@compiled
def _shifted(patch: Pointer, course: Floats, mean: Pointer, change: Pointer) -> float:
    """The share of the change with this course that a shift of the mean patch explains, away from the patch's rim."""
    for at in range(0, PIXELS, LANES):
        sums = splat(0)
        for frame in range(len(course)):
            sums += course[frame] * load(patch, frame * PIXELS + at)
        store(change, at, sums)
    yy = xx = size = 1e-3
    xy = by_y = by_x = 0.0
    for row in range(1, PATCH - 1):
        for at in range(row * PATCH + 1, (row + 1) * PATCH - 1):
            y, x, value = mean[at + PATCH] - mean[at - PATCH], mean[at + 1] - mean[at - 1], change[at]
            yy, xx, xy, size = yy + y * y, xx + x * x, xy + x * y, size + value * value
            by_y, by_x = by_y + y * value, by_x + x * value
    yy, xx = yy + 0.01 * (xx + yy), xx + 0.01 * (xx + yy)  # a straight edge shows no shift along it
    return (xx * by_y * by_y - 2 * xy * by_y * by_x + yy * by_x * by_x) / ((xx * yy - xy * xy) * size)


@kernel
def main_changes(
    source: Planes, scale: np.float32, out: Floats, scratch: tuple[Floats, Floats, Floats]
) -> None:
    """Describe each patch's main change, as ``(row, column, 4)``.

    The four are its energy, that of its steps from frame to frame, their effective number, and its share of shift.
    """
    (strip, gram, lines), frames = scratch, len(source.values)
    course = lines[0, :frames]
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            if column % STRIP == 0:
                _stage(source, 0, row * PATCH, column * PATCH, min(STRIP, out.shape[1] - column), strip)
            _centre(address(strip[column % STRIP]), frames, scale, address(lines[2]), address(gram))
            energy, squares, fourths = _leading(gram, course, lines[1, :frames]), 0.0, 1e-30
            for frame in range(frames - 1):
                step = (course[frame + 1] - course[frame]) ** 2
                squares, fourths = squares + step, fourths + step * step
            out[row, column, 0], out[row, column, 1] = energy, energy * squares
            out[row, column, 2] = squares * squares / fourths
            patch = address(strip[column % STRIP])
            out[row, column, 3] = _shifted(patch, course, address(lines[2]), address(lines[1]))
