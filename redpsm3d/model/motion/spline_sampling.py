"""Values and slopes of a volume between its voxels, for registration."""

from typing import Any

import numpy as np

from redpsm3d_kernels.placement import own_gpu
from redpsm3d_kernels.protocol import Floats
from redpsm3d_kernels.simd import inlined, kernel

_Taps = tuple[float, float, float]


@inlined
def _quadratic(position: float, size: int, reach: int) -> tuple[tuple[int, int, int], _Taps, _Taps]:
    """The three nearest voxels, their weights, and the weights' slopes."""
    inside = min(max(position, 0.0), size - 1.0)
    middle = int(inside + 0.5)
    t = inside - middle
    return (
        (max(middle - reach, 0), middle, min(middle + reach, size - 1)),
        ((0.5 - t) ** 2 / 2, 0.75 - t * t, (0.5 + t) ** 2 / 2),
        (t - 0.5, -2 * t, t + 0.5),
    )


def sample_with_slopes(volume: Any, positions: Any, across_slices: bool) -> Any:
    """``(4, ...)``: the value, and its slopes along z, y and x, at ``positions`` ``(3, ...)``.

    The voxels are the coefficients of a quadratic B-spline. That blurs a little, but alike at every position,
    so that a match is not drawn towards whole voxels. Unless ``across_slices``, a point sees only its own.
    """
    flat = positions.reshape(3, -1)
    if gpu := own_gpu():
        out = gpu.empty(4, flat.shape[1])
        given = (volume.contiguous(), flat, out, *volume.shape, across_slices)
        gpu.launch("sample_with_slopes", flat.shape[1], *given)
        return out.reshape(4, *positions.shape[1:])
    found = np.empty((4, *positions.shape[1:]), np.float32)
    _sample_with_slopes(volume, flat, int(across_slices), found.reshape(4, -1))
    return found


@kernel
def _sample_with_slopes(volume: Floats, positions: Floats, reach: int, out: Floats) -> None:
    depth, height, width = volume.shape
    for at in range(positions.shape[1]):
        zs, wz, sz = _quadratic(np.float64(positions[0, at]), depth, reach)
        ys, wy, sy = _quadratic(np.float64(positions[1, at]), height, 1)
        xs, wx, sx = _quadratic(np.float64(positions[2, at]), width, 1)
        value = by_z = by_y = by_x = 0.0
        for a in range(3):
            for b in range(3):
                left, middle, right = (
                    volume[zs[a], ys[b], xs[0]],
                    volume[zs[a], ys[b], xs[1]],
                    volume[zs[a], ys[b], xs[2]],
                )
                line = wx[0] * left + wx[1] * middle + wx[2] * right
                value += wz[a] * wy[b] * line
                by_z += sz[a] * wy[b] * line
                by_y += wz[a] * sy[b] * line
                by_x += wz[a] * wy[b] * (sx[0] * left + sx[1] * middle + sx[2] * right)
        out[0, at], out[1, at], out[2, at], out[3, at] = value, by_z, by_y, by_x
