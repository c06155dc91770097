"""Whether neighbouring slices are alike. If not, as with very thick rows, upright planes hold no picture."""

import numpy as np

from redpsm3d_kernels.patch_shape import PATCH

from ..storage.arrays import ChunkedArray

_VIEWS, _ROWS, _FAR = 24, 32, 4
_ROUGHER = 1.3  # than along a row, where noise is the same
_AS_UNLIKE = 0.8  # of the difference between rows that are far apart


def slices_are_unrelated(projections: ChunkedArray) -> bool:
    """They are if a row differs from the next nearly as much as from a far one, and by more than noise."""
    views, rows, columns = projections.shape
    if min(rows, columns) < PATCH:
        return False
    band = slice(max(rows - _ROWS, 0) // 2, min((rows + _ROWS) // 2, rows))
    picked = np.unique(np.linspace(0, views - 1, _VIEWS).astype(int)).tolist()
    images = np.concatenate(
        [projections.read((slice(at, at + 1), band, slice(0, columns))) for at in picked], dtype=float
    )
    along, near, far = (
        np.mean(np.square(steps))
        for steps in (np.diff(images), np.diff(images, axis=1), images[:, _FAR:] - images[:, :-_FAR])
    )
    return bool(near > _ROUGHER * along and near - along > _AS_UNLIKE * (far - along))
