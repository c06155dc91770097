"""ProSep (Iskender, Klasky and Bresler): a separable model of the projections themselves.

In parallel beam, ``g(s, θ, t) = Σ_k ψ_k(t) Σ_n h_nk(s) e^{inθ}``, and turning by π mirrors s. So the part of g that is
even in s has only even harmonics, and the odd part odd ones. Least squares for h gives every ψ_k a full
sinogram, and a static reconstruction of each gives a spatial basis. All of it is linear across views.
"""

from functools import partial

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles

from ...errors import InputError
from ...geometry.rays import Rays
from ...projector.operator import Operator
from ...storage.arrays import ChunkedArray
from ..data_term import DataTerm
from ..workspace import Scratch

_VIEWS_A_PARAMETER = 1.5
_MAX_HARMONICS = 48
_CUTOFF = 0.05  # singular values below this share of the largest belong to time-angle aliases


def circular_scan(rays: Rays) -> tuple[Doubles, float]:
    """The angle of each view, and the column (as an index) of the axis that they all share."""
    across = rays.matrices[:, 1]
    turning = np.column_stack([across[:, 1:3], -np.ones(len(across))])
    axis, *_ = np.linalg.lstsq(turning, -across[:, 3], rcond=None)
    circular = (
        np.abs(turning @ axis + across[:, 3]).max() < 0.01
        and np.ptp(rays.matrices[:, 0], axis=0).max() < 1e-6
    )
    if rays.matrices[:, 2, :3].any() or np.abs(across[:, 0]).max() > 1e-6 or not circular:
        raise InputError(
            "init='prosep' needs a circular parallel-beam scan. Use init='auto', which suits any geometry."
        )
    return np.arctan2(across[:, 2], across[:, 1]), float(axis[2]) - 0.5


def _harmonics(angles: Doubles, count: int, odd: int) -> Doubles:
    orders = 2 * np.arange((count + 1) // 2) + odd
    waves = np.hstack([np.cos(np.outer(angles, orders)), np.sin(np.outer(angles, orders[orders > 0]))])
    return waves / np.linalg.norm(waves, axis=0).clip(1e-9)


def _sinogram_block(
    data: ChunkedArray, maps: list[tuple[Doubles, Doubles]], axis: float, out: ChunkedArray, index: int
) -> None:
    """``maps`` has, for the even and the odd part, the harmonics of each view and their estimator."""
    region = out.grid[index]
    parts = np.zeros((2, *(part.stop - part.start for part in region)), np.float32)
    for held, block in data.pieces((slice(0, len(data)), *region[1:])):
        for total, (waves, estimator) in zip(parts, maps, strict=True):
            total += np.tensordot((waves[region[0]] @ estimator[:, held[0]]).astype(np.float32), block, 1)
    even, odd = parts
    mirrored = ndimage.shift((even - odd)[..., ::-1], (0, 0, 2 * axis - (even.shape[2] - 1)), order=1)
    out.write(region, (even + odd + mirrored) / 2)


def sinograms(operator: Operator, data: DataTerm, functions: Doubles, scratch: Scratch) -> list[ChunkedArray]:
    """For each column of ``functions`` (views × K), the projections of its basis volume in every view."""
    angles, axis = circular_scan(operator.rays)
    (views, rank), functions = functions.shape, functions * data.counted[:, None]
    count = int(np.clip(views / rank / _VIEWS_A_PARAMETER, 1, _MAX_HARMONICS))
    waves = [_harmonics(angles, count, odd) for odd in (0, 1)]
    estimators = [
        np.linalg.pinv((functions[:, :, None] * w[:, None]).reshape(views, -1), _CUTOFF).reshape(
            rank, -1, views
        )
        for w in waves
    ]
    arrays = [scratch.projections(operator) for _ in range(rank)]
    for k, out in enumerate(arrays):
        maps = [(w, estimator[k]) for w, estimator in zip(waves, estimators, strict=True)]
        scratch.space.runner.map(partial(_sinogram_block, data.projections, maps, axis, out), len(out.grid))
    return arrays
