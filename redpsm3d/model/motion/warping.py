"""Carrying frames along paths that are given on an even lattice, there and back, with little blur.

In a task on a GPU, frames and positions are tensors, and ``cuda/prior.cu`` has the kernels.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.placement import own_gpu
from redpsm3d_kernels.protocol import Floats
from redpsm3d_kernels.simd import inlined, kernel
from redpsm3d_kernels.splines import cubic_at

REACH = 5
"""Voxels on each side that a sample depends on."""
_TO_SPLINE = np.array([-0.0263, 0.1244, -0.4641, 1.732, -0.4641, 0.1244, -0.0263], np.float32)
"""The inverse of the cubic B-spline's taps, cut short so that tiles need only a halo."""
_SLACK = 0.02  # of a cell, so that rounding leaves no gap between two


def to_spline(frames: Any, axes: range) -> Any:
    """The coefficients that ``sample`` takes, over the last three axes."""
    for axis in axes:
        frames = here().correlate(frames, _TO_SPLINE, axis - 3, mirrored=False)
    return frames


def sample(splines: Any, positions: Any, out: Any) -> None:
    """``splines`` ``(frame, k, z, y, x)`` at ``positions`` ``(frame, 4, ...)``, into ``out`` ``(frame, k, ...)``.

    A point whose fourth entry is 0 is skipped.
    """
    points = math.prod(positions.shape[2:])
    if gpu := own_gpu():
        gpu.launch("sample", len(out) * points, splines, positions, out, points, *splines.shape[1:])
        return
    for own, places, found in zip(splines, positions, out, strict=True):
        cubic_at(own, places.reshape(-1, points), found.reshape(-1, points))


@inlined
def _within(corners: NDArray[np.float64], k: int, z: float, y: float, x: float) -> float:
    c = corners[k]
    near = (c[0] + x * (c[1] - c[0])) * (1 - y) + (c[2] + x * (c[3] - c[2])) * y
    far = (c[4] + x * (c[5] - c[4])) * (1 - y) + (c[6] + x * (c[7] - c[6])) * y
    return near + z * (far - near)


@kernel
def _invert_slopes(
    corners: NDArray[np.float64], slopes: NDArray[np.float64], out: NDArray[np.float64]
) -> float:
    """The inverse of the cell's mean Jacobian. Returns the determinant."""
    for k in range(3):
        for axis in range(3):
            slopes[k, axis] = 0
            for corner in range(8):
                slopes[k, axis] += corners[k, corner] * (0.25 if corner & (4 >> axis) else -0.25)
    for i in range(3):
        for j in range(3):
            a, b, c, d = (j + 1) % 3, (j + 2) % 3, (i + 1) % 3, (i + 2) % 3
            out[i, j] = slopes[a, c] * slopes[b, d] - slopes[a, d] * slopes[b, c]
    determinant = slopes[0, 0] * out[0, 0] + slopes[0, 1] * out[1, 0] + slopes[0, 2] * out[2, 0]
    out /= max(determinant, 1e-6)
    return determinant


def origins(nodes: Any, spacing: NDArray[np.int64], corner: NDArray[np.int64], out: Any) -> None:
    """For each voxel of ``out`` ``(frame, 4, z, y, x)``, which starts as zeros: where its matter lies, and its weight.

    ``nodes`` has the displacements and weights, likewise. Positions count from the first node, and ``out`` begins at
    ``corner``. Each cell is drawn where it has moved to; where cells fold over, the greater weight wins.
    """
    if (gpu := own_gpu()) is None:
        for own, found in zip(nodes, out, strict=True):
            _origins(own, spacing, corner, found)
        return
    table = np.array([*nodes.shape[2:], *spacing, *corner, *out.shape[2:], _SLACK])
    given = (nodes.contiguous(), gpu.upload(table), gpu.zeros(len(out), *out.shape[2:], 2), out)
    for writing in (False, True):
        gpu.launch("origins", len(out) * math.prod(size - 1 for size in nodes.shape[2:]), *given, writing)


@kernel
def _origins(nodes: Floats, spacing: NDArray[np.int64], corner: NDArray[np.int64], out: Floats) -> None:
    corners, slopes, inverse = np.empty((4, 8)), np.empty((3, 3)), np.empty((3, 3))
    low, high = np.empty(3, np.int64), np.empty(3, np.int64)
    for cell in np.ndindex((nodes.shape[1] - 1, nodes.shape[2] - 1, nodes.shape[3] - 1)):
        for at in range(8):
            node = (cell[0] + (at >> 2), cell[1] + (at >> 1 & 1), cell[2] + (at & 1))
            for k in range(4):
                corners[k, at] = nodes[k, node[0], node[1], node[2]]
            for k in range(3):
                corners[k, at] += node[k] * spacing[k] - corner[k]
        if corners[3].max() == 0 or _invert_slopes(corners, slopes, inverse) < 0.1 * spacing.prod():
            continue
        for k in range(3):
            low[k] = max(math.ceil(corners[k].min() - _SLACK), 0)
            high[k] = min(math.floor(corners[k].max() + _SLACK) + 1, out.shape[k + 1])
        for i in range(low[0], high[0]):
            for j in range(low[1], high[1]):
                for n in range(low[2], high[2]):
                    z = y = x = 0.5
                    beyond = 0.0
                    for _ in range(3):
                        dz = i - _within(corners, 0, z, y, x)
                        dy = j - _within(corners, 1, z, y, x)
                        dx = n - _within(corners, 2, z, y, x)
                        z += inverse[0, 0] * dz + inverse[0, 1] * dy + inverse[0, 2] * dx
                        y += inverse[1, 0] * dz + inverse[1, 1] * dy + inverse[1, 2] * dx
                        x += inverse[2, 0] * dz + inverse[2, 1] * dy + inverse[2, 2] * dx
                        beyond = max(abs(z - 0.5), abs(y - 0.5), abs(x - 0.5)) - 0.5
                        if beyond > 0.2 or abs(dz) + abs(dy) + abs(dx) < 0.05:
                            break
                    weight = _within(corners, 3, z, y, x)
                    if beyond <= _SLACK and weight > out[3, i, j, n]:
                        out[0, i, j, n] = (cell[0] + z) * spacing[0]
                        out[1, i, j, n] = (cell[1] + y) * spacing[1]
                        out[2, i, j, n] = (cell[2] + x) * spacing[2]
                        out[3, i, j, n] = weight
