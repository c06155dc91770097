"""Zingers: pixels that a stray photon made far too bright in one frame."""

import numpy as np
from numpy.typing import NDArray

from .frames import Image

_LEAST_STEP = 0.1  # in line integral: 10% more counts than the neighbours
_AROUND = np.array([(0, -2), (0, 2)] + [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])
_ALONG = np.array([(0, x) for x in (-3, -2, -1, 1, 2, 3)])
_BATCH = 1 << 16


def remove_zingers(image: Image, starved: NDArray[np.bool_], use_rows: bool) -> Image:
    """Line integrals with zingers, and lone pixels without counts, set to their neighbours' median.

    A zinger stands out from all its neighbours but one by much more than they differ among themselves, so
    edges, gaps and anything that absorbs are kept. Each row depends only on the rows next to it.
    """
    if image.shape[1] < 8:
        return image
    padded = np.pad(image, ((1, 1), (3, 3)), mode="reflect")
    noise = np.median(np.abs(image[:, 2::4] - image[:, :-2:4]), axis=1)
    level = np.median(image[:, ::4], axis=1)
    beside = np.minimum(padded[1:-1, 1:-5], padded[1:-1, 5:-1])
    suspects = np.flatnonzero((beside - image > np.maximum(_LEAST_STEP, 6 * noise)[:, None]) | starved)
    offsets = _AROUND if use_rows else _ALONG
    for start in range(0, len(suspects), _BATCH):
        y, x = np.divmod(suspects[start : start + _BATCH], image.shape[1])
        near = np.sort(padded[y[:, None] + 1 + offsets[:, 0], x[:, None] + 3 + offsets[:, 1]], axis=1)
        middle = (near[:, len(offsets) // 2 - 1] + near[:, len(offsets) // 2]) / 2
        photon_noise = noise[y] * np.exp(np.maximum(middle - level[y], 0) / 2)
        margin = np.maximum(4 * (near[:, -2] - near[:, 1]), 6 * photon_noise)
        wrong = (near[:, 1] - image[y, x] > np.maximum(margin, _LEAST_STEP)) | starved[y, x]
        image[y[wrong], x[wrong]] = middle[wrong]
    return image
