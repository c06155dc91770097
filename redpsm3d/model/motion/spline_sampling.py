"""Values and slopes of a volume between its voxels, for registration."""

import numpy as np

from redpsm3d_kernels.protocol import Floats
from redpsm3d_kernels.simd import inlined, kernel

_Taps = tuple[float, float, float]


@inlined
def _quadratic(position: float, size: int) -> tuple[tuple[int, int, int], _Taps, _Taps]:
    """The three nearest voxels, their weights, and the weights' slopes."""
    inside = min(max(position, 0.0), size - 1.0)
    middle = int(inside + 0.5)
    t = inside - middle
    return (
        (max(middle - 1, 0), middle, min(middle + 1, size - 1)),
        ((0.5 - t) ** 2 / 2, 0.75 - t * t, (0.5 + t) ** 2 / 2),
        (t - 0.5, -2 * t, t + 0.5),
    )


@kernel
def sample_with_slopes(volume: Floats, positions: Floats, out: Floats) -> None:
    """``out`` is ``(4, points)``: the value, and its slopes along z, y and x, at ``positions`` ``(3, points)``.

    The voxels are the coefficients of a quadratic B-spline. That blurs a little, but alike at every position,
    so that a match is not drawn towards whole voxels.
    """
    depth, height, width = volume.shape
    for at in range(positions.shape[1]):
        zs, wz, sz = _quadratic(np.float64(positions[0, at]), depth)
        ys, wy, sy = _quadratic(np.float64(positions[1, at]), height)
        xs, wx, sx = _quadratic(np.float64(positions[2, at]), width)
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
