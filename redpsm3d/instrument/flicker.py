"""A beam whose profile flickers. Its modes are the flats' principal components: the eigen flat fields of
Van Nieuwenhove et al. (Optics Express 23, 2015).
"""

from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Floats

from ..constants import TUNED
from ..scans.preparation.drift import margins_of
from ..scans.preparation.frames import sampled_rows

_MOST_MODES, _FEWEST_FLATS = 4, 8


def flicker_modes(flats: Any, levelled: bool) -> Floats | None:
    """``(mode, row, column)``, each as strong as in a usual flat. None if they vary only by their noise.

    ``flats`` are minus their logarithms. With ``levelled``, each view was scaled by the air in its margins.
    """
    count, rows, columns = flats.shape
    if count < _FEWEST_FLATS or columns < 16:
        return None
    sample = flats[:, list(sampled_rows(range(rows), columns))].reshape(count, -1)
    sample = sample - sample.mean(axis=0)
    sample -= sample.mean(axis=1, keepdims=True)
    variances, mixes = np.linalg.eigh(np.dot(sample, sample.T).astype(float))
    usual = np.median(variances[-min(count, sample.shape[1] // 4) :])
    strong = (variances > TUNED.instrument.flicker * usual) & (variances > 1e-6 * sample.size)
    if not strong.any():
        return None
    mixes = (mixes[:, strong][:, -_MOST_MODES:] / np.sqrt(count)).astype(np.float32)
    modes = np.zeros((mixes.shape[1], rows, columns), np.float32)
    for at, shares in enumerate(mixes):
        modes += shares[:, None, None] * flats[at]
    level = np.median(margins_of(modes), axis=(2, 3)).mean(axis=0) if levelled else modes.mean(axis=(1, 2))
    return np.asarray(modes - level[:, None, None])
