"""Carrying a volume along a displacement field, for display. Projection never needs this."""

import numpy as np

from .protocol import Floats
from .simd import inlined, kernel

_STEPS = 40
_SHARPNESS = -0.75  # Keys's a. The usual −1/2 blurs fine detail that the solver has recovered
_CLOSE = 1e-3  # voxels


@inlined
def _cell(position: float, size: int) -> tuple[int, int, float]:
    inside = min(max(position, 0.0), size - 1.0)
    low = int(inside)
    return low, min(low + 1, size - 1), inside - low


@inlined
def _linear(
    volume: Floats, z: tuple[int, int, float], y: tuple[int, int, float], x: tuple[int, int, float]
) -> float:
    total = 0.0
    for k, share_z in ((z[0], 1 - z[2]), (z[1], z[2])):
        for j, share_y in ((y[0], 1 - y[2]), (y[1], y[2])):
            total += share_z * share_y * (volume[k, j, x[0]] * (1 - x[2]) + volume[k, j, x[1]] * x[2])
    return total


@kernel
def invert(displacement: Floats, corner: tuple[int, int, int], origins: Floats) -> None:
    """For each voxel p of a region, find the x that ``x + displacement(x) = p``.

    ``displacement`` is ``(3, z, y, x)`` in voxels, and the region starts at its index ``corner``.
    """
    _, depth, height, width = displacement.shape
    along_z, along_y, along_x = displacement[0], displacement[1], displacement[2]
    for k, j, i in np.ndindex(origins.shape[1:]):
        pz, py, px = k + corner[0], j + corner[1], i + corner[2]
        z, y, x = (
            pz - np.float64(along_z[pz, py, px]),
            py - np.float64(along_y[pz, py, px]),
            px - np.float64(along_x[pz, py, px]),
        )
        for step in range(_STEPS):
            cells = _cell(z, depth), _cell(y, height), _cell(x, width)
            dz, dy, dx = (
                pz - z - _linear(along_z, *cells),
                py - y - _linear(along_y, *cells),
                px - x - _linear(along_x, *cells),
            )
            pace = 1.0 if step < 4 else 0.5  # half steps converge under large strain too
            z, y, x = z + pace * dz, y + pace * dy, x + pace * dx
            if abs(dz) + abs(dy) + abs(dx) < _CLOSE:
                break
        origins[0, k, j, i], origins[1, k, j, i], origins[2, k, j, i] = z, y, x


@inlined
def _cubic(position: float) -> tuple[int, tuple[float, float, float, float]]:
    """The first of four samples, and their weights in Keys's cubic convolution."""
    low = np.floor(position)
    t = position - low
    before, after = _SHARPNESS * t * (1 - t) ** 2, _SHARPNESS * t * t * (1 - t)
    blend = t * t * (3 - 2 * t)
    return int(low) - 1, (before, 1 - blend - after, blend - before, after)


@kernel
def sample(volume: Floats, positions: Floats, out: Floats) -> None:
    """Cubic interpolation at ``positions``, which is ``(3, z, y, x)``. Edge values continue outwards."""
    depth, height, width = volume.shape
    for k, j, i in np.ndindex(out.shape):
        z, along_z = _cubic(np.float64(positions[0, k, j, i]))
        y, along_y = _cubic(np.float64(positions[1, k, j, i]))
        x, along_x = _cubic(np.float64(positions[2, k, j, i]))
        total = 0.0
        for a in range(4):
            if along_z[a] != 0:
                plane = min(max(z + a, 0), depth - 1)
                for b in range(4):
                    row = min(max(y + b, 0), height - 1)
                    for c in range(4):
                        total += (
                            along_z[a]
                            * along_y[b]
                            * along_x[c]
                            * volume[plane, row, min(max(x + c, 0), width - 1)]
                        )
        out[k, j, i] = total
