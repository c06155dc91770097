"""Work on windows that needs no geometry: moving them into and out of blocks of rows, and filtering."""

import numpy as np
from numpy.typing import NDArray

from .protocol import Floats
from .simd import inlined, kernel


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
    folded = index % (2 * size)
    return min(folded, 2 * size - 1 - folded)


@kernel
def soften(windows: Floats, down: Floats, across: Floats) -> Floats:
    """Filter each window with two symmetric filters, mirrored at its edges. This is its own adjoint."""
    count, height, width = windows.shape
    result = np.zeros((count, height, width), np.float32)
    radius = len(across) // 2
    line = np.empty(width + 2 * radius, np.float32)
    inside = line[radius:]
    for index in range(count):
        for row in range(height):
            line[:] = 0
            for tap in range(len(down)):
                source = windows[index, _mirrored(row + tap - len(down) // 2, height)]
                for column in range(width):
                    inside[column] += down[tap] * source[column]
            for extra in range(radius):
                line[radius - 1 - extra] = inside[_mirrored(extra, width)]
                inside[width + extra] = inside[_mirrored(width + extra, width)]
            target = result[index, row]
            for tap in range(len(across)):
                shifted = line[tap:]
                for column in range(width):
                    target[column] += across[tap] * shifted[column]
    return result
