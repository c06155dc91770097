"""Carrying frames along paths that are given on an even lattice, there and back, with little blur.

In a task on a GPU, frames and positions are tensors, and ``cuda/prior.cu`` has the kernels.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.placement import own_gpu
from redpsm3d_kernels.protocol import Doubles, Floats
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


_Cell = tuple[float, ...]
"""A trilinear function, by its coefficients of 1, x, y, xy, z, zx, zy and zyx."""


@inlined
def _cell(values: Doubles, k: int, i: int, j: int, n: int) -> _Cell:
    a, b, c, d = (
        values[k, i, j, n],
        values[k, i, j, n + 1],
        values[k, i, j + 1, n],
        values[k, i, j + 1, n + 1],
    )
    e, f = values[k, i + 1, j, n] - a, values[k, i + 1, j, n + 1] - b
    g, h = values[k, i + 1, j + 1, n] - c, values[k, i + 1, j + 1, n + 1] - d
    return a, b - a, c - a, d - c - b + a, e, f - e, g - e, h - g - f + e


@inlined
def _within(c: _Cell, z: float, y: float, x: float) -> float:
    return c[0] + x * c[1] + y * (c[2] + x * c[3]) + z * (c[4] + x * c[5] + y * (c[6] + x * c[7]))


@inlined
def _mean_slopes(c: _Cell) -> _Cell:
    return (
        c[4] + (c[5] + c[6]) / 2 + c[7] / 4,
        c[2] + (c[3] + c[6]) / 2 + c[7] / 4,
        c[1] + (c[3] + c[5]) / 2 + c[7] / 4,
    )


@inlined
def _cross(a: _Cell, b: _Cell) -> _Cell:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _ends(c: _Cell) -> _Cell:
    least = most = _within(c, 0.0, 0.0, 0.0)
    for corner in range(1, 8):
        value = _within(c, float(corner >> 2), float(corner >> 1 & 1), float(corner & 1))
        least, most = min(least, value), max(most, value)
    return least, most


@inlined
def _covered(c: _Cell, size: int) -> tuple[int, int]:
    least, most = _ends(c)
    return max(math.ceil(least - _SLACK), 0), min(math.floor(most + _SLACK) + 1, size)


@inlined
def _draw(moved: Doubles, p: int, q: int, r: int, spacing: NDArray[np.int64], out: Floats) -> None:
    """One cell, by Newton's method with its mean Jacobian. ``u``, ``v`` and ``w`` are that one's cofactors."""
    a, b, c = _cell(moved, 0, p, q, r), _cell(moved, 1, p, q, r), _cell(moved, 2, p, q, r)
    weights, da, db, dc = _cell(moved, 3, p, q, r), _mean_slopes(a), _mean_slopes(b), _mean_slopes(c)
    u, v, w = _cross(db, dc), _cross(dc, da), _cross(da, db)
    volume = da[0] * u[0] + da[1] * u[1] + da[2] * u[2]
    if _ends(weights)[1] == 0 or volume < 0.1 * spacing[0] * spacing[1] * spacing[2]:
        return
    slices, rows, columns = _covered(a, out.shape[1]), _covered(b, out.shape[2]), _covered(c, out.shape[3])
    scale = 1 / volume
    for i in range(slices[0], slices[1]):
        for j in range(rows[0], rows[1]):
            for n in range(columns[0], columns[1]):
                z = y = x = 0.5
                beyond = 0.0
                for _ in range(3):
                    dz, dy, dx = i - _within(a, z, y, x), j - _within(b, z, y, x), n - _within(c, z, y, x)
                    z += (u[0] * dz + v[0] * dy + w[0] * dx) * scale
                    y += (u[1] * dz + v[1] * dy + w[1] * dx) * scale
                    x += (u[2] * dz + v[2] * dy + w[2] * dx) * scale
                    beyond = max(abs(z - 0.5), abs(y - 0.5), abs(x - 0.5)) - 0.5
                    if beyond > 0.2 or abs(dz) + abs(dy) + abs(dx) < 0.05:
                        break
                weight = _within(weights, z, y, x)
                if beyond <= _SLACK and weight > out[3, i, j, n]:
                    out[0, i, j, n] = (p + z) * spacing[0]
                    out[1, i, j, n] = (q + y) * spacing[1]
                    out[2, i, j, n] = (r + x) * spacing[2]
                    out[3, i, j, n] = weight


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
    moved = nodes.astype(np.float64)
    for node in np.ndindex(nodes.shape[1:]):
        for k in range(3):
            moved[k, node[0], node[1], node[2]] += node[k] * spacing[k] - corner[k]
    for cell in np.ndindex((nodes.shape[1] - 1, nodes.shape[2] - 1, nodes.shape[3] - 1)):
        _draw(moved, cell[0], cell[1], cell[2], spacing, out)
