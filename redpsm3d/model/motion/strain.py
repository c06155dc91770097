"""From the slopes of a displacement to its strain."""

import numpy as np

from redpsm3d_kernels.protocol import Floats

COMPONENTS = ("zz", "yy", "xx", "zy", "zx", "yx")
_PAIRS = [("zyx".index(a), "zyx".index(b)) for a, b in map(tuple, COMPONENTS)]


def green_lagrange(gradient: Floats, voxel_size: tuple[float, ...]) -> Floats:
    """``(H + Hᵀ + HᵀH) / 2`` as ``(6, ...)``. ``gradient[i, j]`` is ∂uᵢ/∂xⱼ with both in voxels, and H in mm."""
    ratios = np.divide.outer(voxel_size, voxel_size).astype(np.float32)
    h = gradient * ratios.reshape(3, 3, *[1] * (gradient.ndim - 2))
    return np.stack([(h[i, j] + h[j, i] + (h[:, i] * h[:, j]).sum(axis=0)) / 2 for i, j in _PAIRS])


def equivalent_strain(strain: Floats) -> Floats:
    """Von Mises's: ``√(2/3 e:e)``, where e is the strain less a third of its trace."""
    normal = strain[:3] - strain[:3].mean(axis=0)
    return np.sqrt(2 / 3 * ((normal**2).sum(axis=0) + 2 * (strain[3:] ** 2).sum(axis=0)))


def volume_change(strain: Floats) -> Floats:
    """The share by which a piece of matter has grown: ``√det(1 + 2E) − 1``."""
    (zz, yy, xx), (zy, zx, yx) = 1 + 2 * strain[:3], 2 * strain[3:]
    squared = zz * yy * xx + 2 * zy * zx * yx - zz * yx**2 - yy * zx**2 - xx * zy**2
    return np.sqrt(np.maximum(squared, 0)) - 1
