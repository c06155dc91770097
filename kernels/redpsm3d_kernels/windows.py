"""Work on windows that needs no geometry: moving them into and out of blocks of rows, and filtering."""

import numpy as np
from numpy.typing import NDArray

from . import memory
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
    round_up,
    splat,
    store,
)


@kernel
def cut(block: Floats, corner: tuple[int, int], places: NDArray[np.int64], windows: Floats) -> None:
    """Copy into ``windows`` what ``block`` has of them.

    ``places`` is the view, first row and first column of each window; ``corner`` the block's first view and row.
    """
    height, width = windows.shape[1:]
    for index in range(len(places)):
        view, top, left = places[index, 0] - corner[0], places[index, 1] - corner[1], places[index, 2]
        if 0 <= view < len(block):
            for row in range(max(top, 0), min(top + height, block.shape[1])):
                source, target = block[view, row, left:], windows[index, row - top]
                for column in range(width):
                    target[column] = source[column]


@kernel
def paste(block: Floats, corner: tuple[int, int], places: NDArray[np.int64], windows: Floats) -> None:
    """The adjoint of ``cut``: add the windows to the block."""
    height, width = windows.shape[1:]
    for index in range(len(places)):
        view, top, left = places[index, 0] - corner[0], places[index, 1] - corner[1], places[index, 2]
        if 0 <= view < len(block):
            for row in range(max(top, 0), min(top + height, block.shape[1])):
                target, source = block[view, row, left:], windows[index, row - top]
                for column in range(width):
                    target[column] += source[column]


@inlined
def _mirrored(index: int, size: int) -> int:
    if 0 <= index < size:
        return index
    folded = index % (2 * size)
    return min(folded, 2 * size - 1 - folded)


@compiled
def _filter(source: Pointer, stride: int, taps: Floats, target: Pointer, width: int) -> None:
    """``target[i] = Σ taps[t] · source[i + t · stride]``. Both must have room for at least one vector."""
    for column in range(0, width, LANES):
        at, total = max(min(column, width - LANES), 0), splat(0)
        for tap in range(len(taps)):
            total += address(taps)[tap] * load(source, at + tap * stride)
        store(target, at, total)


@kernel
def _soften(windows: Floats, down: Floats, across: Floats, padded: Floats, line: Floats) -> None:
    count, height, width = windows.shape
    radius, stride = len(across) // 2, padded.shape[1]
    inside = advance(address(line), radius)
    for index in range(count):
        window = advance(address(windows), index * height * width)
        for row in range(len(padded)):
            source = advance(window, _mirrored(row - len(down) // 2, height) * width)
            for column in range(width):
                inside[column] = source[column]
            for extra in range(radius):
                inside[-1 - extra] = inside[_mirrored(extra, width)]
                inside[width + extra] = inside[_mirrored(width + extra, width)]
            _filter(address(line), 1, across, advance(address(padded), row * stride), width)
        for row in range(height):
            target = advance(window, row * width)
            _filter(
                advance(address(padded), row * stride),
                stride,
                down,
                target if width >= LANES else inside,
                width,
            )
            for column in range(0 if width >= LANES else width):
                target[column] = inside[column]


def soften(windows: Floats, down: Floats, across: Floats) -> None:
    """Filter each window in place with two symmetric filters, mirrored at its edges. This is its own adjoint."""
    _, height, width = windows.shape
    padded = memory.zeros(height + len(down) - 1, round_up(width))
    _soften(windows, down, across, padded, memory.zeros(width + len(across) + LANES))
