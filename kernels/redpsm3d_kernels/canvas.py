"""Detector windows as the CPU kernels hold them: weighted, with a zero margin, and usually transposed.

A canvas is ``(views, lines, positions)``. Lines are detector columns, so that rows are contiguous like the
voxels along z; in the planar layout, lines are rows. Footprints that miss the window land in the margin.
"""

import numpy as np
from numpy.typing import NDArray

from .protocol import Floats
from .simd import kernel


@kernel
def exchange(
    windows: Floats,
    canvas: Floats,
    obliquity: NDArray[np.float64],
    margin: tuple[int, int],
    transposed: bool,
    to_canvas: bool,
) -> None:
    """Copy between ``windows`` and the inside of ``canvas``, times each pixel's obliquity."""
    views, rows, columns = windows.shape
    weights = np.empty(columns, np.float32)
    for view in range(views):
        q = obliquity[view]
        for row in range(rows):
            # |Q (r, c, 1)|² as a polynomial in the column
            a = b = c = 0.0
            for axis in range(3):
                start = q[axis, 0] * (row + 0.5) + q[axis, 1] * 0.5 + q[axis, 2]
                a, b, c = a + q[axis, 1] ** 2, b + 2 * start * q[axis, 1], c + start**2
            for column in range(columns):
                weights[column] = np.sqrt(np.float32((a * column + b) * column + c))
            pixels = windows[view, row]
            if transposed:
                inside = canvas[view, margin[0] :, margin[1] + row]
            else:
                inside = canvas[view, margin[0] + row, margin[1] :]
            if to_canvas:
                for column in range(columns):
                    inside[column] = pixels[column] * weights[column]
            else:
                for column in range(columns):
                    pixels[column] = inside[column] * weights[column]
