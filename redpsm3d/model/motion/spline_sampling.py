"""Values and slopes of a volume between its voxels, for registration."""

from typing import Any

from redpsm3d_kernels.placement import own_gpu
from redpsm3d_kernels.splines import quadratic_at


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
    return quadratic_at(volume, flat, across_slices).reshape(4, *positions.shape[1:])
