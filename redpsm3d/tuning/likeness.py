"""Whether neighbouring slices are alike. If not, as with very thick rows, upright planes hold no picture."""

import numpy as np

from redpsm3d_kernels.patch_shape import PATCH

from ..constants import TUNED
from ..solver.data_term import DataTerm

_VIEWS, _ROWS, _FAR = 24, 32, 4


def slices_are_unrelated(data: DataTerm) -> bool:
    """They are if a row differs from the next nearly as much as from a far one, and by more than noise."""
    (_, rows, columns), views = data.projections.shape, np.flatnonzero(data.counted)
    if min(rows, columns) < PATCH:
        return False
    band = slice(max(rows - _ROWS, 0) // 2, min((rows + _ROWS) // 2, rows))
    picked = views[np.unique(np.linspace(0, len(views) - 1, _VIEWS).astype(int))].tolist()
    images = np.concatenate(
        [data.projections.read((slice(at, at + 1), band, slice(0, columns))) for at in picked], dtype=float
    )
    along, near, far = (
        np.mean(np.square(steps))
        for steps in (np.diff(images), np.diff(images, axis=1), images[:, _FAR:] - images[:, :-_FAR])
    )
    return bool(
        near > TUNED.resting.unrelated_rows[0] * along
        and near - along > TUNED.resting.unrelated_rows[1] * (far - along)
    )
