"""A beam whose profile flickers. Its modes are the flats' principal components: the eigen flat fields of
Van Nieuwenhove et al. (Optics Express 23, 2015).
"""

from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Doubles, Floats

from ...constants import TUNED
from .drift import margins_of
from .flatfield import Calibrations
from .frames import sampled_rows
from .projections import Projections
from .survey import OpenBeam

_MOST_MODES, _FEWEST_FLATS, _MOST_FLATS = 4, 8, 100
_USUAL_SHARE = 0.5  # of a mode, by which the mean of the flats differs from that of the views
_PATCHES = 10  # in which a row's other asymmetry is independent


def open_beam(
    name: str, calibrations: Calibrations, rows: range, binning: tuple[int, int] = (1, 1)
) -> Projections | None:
    """Minus the logarithms of flats that were taken together."""
    if not calibrations or not (first := calibrations[0]).flats:
        return None
    group = max(first.flats, key=lambda group: group.frames.shape[0]).frames
    frames = OpenBeam(group, first.dark, 0.02 * (first.white - first.dark))
    return Projections(name, frames, range(min(group.shape[0], _MOST_FLATS)), rows, binning)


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


def _lopsided(images: Floats, centers: Doubles) -> Doubles:
    """``(image, pixel)``: less their mirror images about each row's axis, where those are on the detector."""
    columns, parts = np.arange(images.shape[2]), []
    for row, center in enumerate(centers):
        own = columns[(columns > center) & (columns <= 2 * center)]
        parts.append([line[own] - np.interp(2 * center - own, columns, line) for line in images[:, row]])
    return np.concatenate(parts, axis=1)


def steady_shares(mean: Floats, modes: Floats, centers: Doubles) -> Doubles:
    """How much of each mode is in the ``mean`` of whole turns, in which the sample is symmetric about the axis.

    The modes have the same rows. One that is symmetric itself cannot be told from the sample, and gets none.
    """
    target, *terms = _lopsided(np.stack([mean, *modes, np.gradient(mean, axis=1)]), centers)
    basis, left = np.array(terms), target  # the last term is for an error of the axis
    for _ in range(5):
        variance = np.median(left**2) / 0.455 + 1e-30
        weighted = basis / (1 + left**2 / (9 * variance))
        ridge = variance * len(target) / _PATCHES / _USUAL_SHARE**2
        fit = np.linalg.solve(weighted @ basis.T + ridge * np.eye(len(basis)), weighted @ target)
        left = target - fit @ basis
    return fit[:-1]
