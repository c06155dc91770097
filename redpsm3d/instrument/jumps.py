"""Where the sample jumps between two views, as when it is loaded between tomograms.

The shift from each view to the next changes smoothly as the sample turns. A jump is a shift that stands out from those
around it, and that is not undone by the next ones.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles, Floats

from ..constants import TUNED
from ..geometry.rays import central_rays
from .band import FEWEST_ROWS, Band

_BLUR = 1.2  # rows, and pairs of columns
_SIDE, _AROUND = 4, 51  # views: on each side of a jump; and that show what is usual
_STEADY = 0.03  # the most that the views' mean weight may change beside a jump
_EXPLAINED = 0.4  # the share of the sudden change that the shift has to explain


def _moves(images: Floats) -> Doubles:
    """``(gap, 3)``: the rows and columns from each view to the next, and how much of the sudden change they explain."""
    smooth = ndimage.gaussian_filter(
        images[..., :-1:2] + images[..., 1::2], _BLUR, axes=(1, 2), mode="nearest"
    )
    middles, changes = (smooth[1:] + smooth[:-1]) / 2, np.diff(smooth, axis=0)
    is_tall = images.shape[1] >= FEWEST_ROWS
    slopes = np.stack(
        [np.gradient(middles, axis=1) if is_tall else 0 * middles, np.gradient(middles, axis=2) / 2], 1
    )
    sudden = ndimage.correlate1d(changes, [-0.5, 1, -0.5], 0, mode="nearest")
    terms = np.concatenate([slopes, changes[:, None], sudden[:, None]], 1)[
        :, :, slice(2, -2) if is_tall else slice(None)
    ]
    terms = (terms - terms.mean(axis=(2, 3), keepdims=True)).reshape(len(terms), 4, -1)
    gram = (terms @ terms.swapaxes(1, 2)).astype(float)
    ridge = 1e-3 * np.einsum("vkk->v", gram[:, :2, :2])[:, None, None] * np.eye(2) + 1e-30 * np.eye(2)
    fits = np.linalg.solve(gram[:, :2, :2] + ridge, gram[:, :2, 2:])
    explained = (fits[..., 1] * gram[:, :2, 3]).sum(axis=1) / (gram[:, 3, 3] + 1e-30)
    return np.column_stack([fits[..., 0], explained])


def _stand_out(moves: Doubles) -> Doubles:
    """How far each of the shifts along one axis is beyond what a jump needs, as a ratio."""
    tuned, sudden = TUNED.instrument, moves - ndimage.median_filter(moves, 2 * _SIDE + 1, mode="mirror")
    places = np.median(sliding_window_view(np.pad(np.cumsum(sudden), _SIDE, "edge"), _SIDE), axis=1)
    lasting = places[_SIDE:-1] - places[: -_SIDE - 1]
    usual = ndimage.median_filter(np.maximum(np.abs(sudden), np.abs(lasting)), _AROUND, mode="mirror")
    agreed = np.minimum(np.abs(sudden), lasting * np.sign(sudden))
    return agreed / np.maximum(tuned.jump_clarity * usual, tuned.least_jump)


def _completed(firsts: NDArray[np.int64], views: int) -> NDArray[np.int64]:
    """Where half of the tomograms of one length end in a jump, all do. A jump along the beam cannot be seen at once."""
    length = int(np.gcd.reduce(np.append(firsts, views)))
    return np.arange(length, views, length) if len(firsts) >= max((views / length - 1) / 2, 2) else firsts


def find_jumps(band: Band) -> list[float]:
    """The time of the first view after each jump."""
    views, moves, valid = [], [], []
    last: list[Floats] = []
    for window in band.windows(band.scan.geometry):
        moves.append(_moves(np.concatenate([*last, window.images])))
        views.append(window.views)
        valid.append(window.weights.mean(axis=(1, 2)))
        last = [window.images[-1:]]
    if not moves:
        return []
    (*shifts, explained), seen = np.concatenate(moves).T, np.concatenate(views)
    clarity = np.max(list(map(_stand_out, shifts)), axis=0) * (explained > _EXPLAINED)
    is_jump = (clarity > 1) & (clarity == ndimage.maximum_filter1d(clarity, 2 * _SIDE + 1))
    # The picture also changes over missing views, back to a first angle, and where a rig's shadow comes or goes.
    turned = np.linalg.norm(np.diff(central_rays(band.scan.geometry)[seen], axis=0), axis=1)
    is_jump &= turned < 1.5 * np.median(turned)
    is_jump &= ndimage.morphological_gradient(np.concatenate(valid), 2 * _SIDE)[1:] < _STEADY
    order = np.concatenate(band.parts)
    firsts = _completed(np.flatnonzero(np.isin(order, seen[1:][is_jump])), len(order))
    return band.scan.times[order[firsts]].tolist()
