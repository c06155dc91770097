"""Sharpening denoised planes by a cleaner picture of the same matter, where the two agree.

In each small window the plane is fitted as ``a · reference + b`` (the guided filter of He, Sun and Tang, IEEE TPAMI
2013). So the reference gives only the shape of edges, and every grey value comes from the scan: a pore that has filled
keeps its outline, and a grain that has gone has a = 0. The fit is dropped where it misses or is displaced.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import correlate1d, uniform_filter1d

from redpsm3d_kernels.protocol import Doubles

from ..constants import TUNED

Planes = NDArray[np.floating]

_NEAREST, _NARROW = np.array([1, 2, 1]) / 4, np.array([1, 4, 6, 4, 1]) / 16
_WIDE = 9  # voxels; a box, applied twice
HALO = 2 * (len(_NARROW) // 2) + 1 + 2 * (_WIDE // 2)
COPIES = 24
"""Arrays of the size of its planes that ``correction`` holds at once."""

_FLAT = 0.1  # keeps quotients finite where there is no structure


def _narrow(planes: Planes, taps: Doubles = _NARROW) -> Planes:
    return correlate1d(correlate1d(planes, taps, -1), taps, -2)


def _wide(planes: Planes) -> Planes:
    for axis in (-1, -1, -2, -2):
        planes = uniform_filter1d(planes, _WIDE, axis)
    return planes


def _share(part: Planes, pattern: Planes) -> Planes:
    """The multiple of ``pattern`` that ``part`` holds, in wide windows."""
    return _wide(part * pattern) / (np.abs(_wide(pattern * pattern)) + _FLAT**2)


def _fit(planes: Planes, reference: Planes) -> tuple[Planes, Planes, Planes]:
    """``a · reference + b``; and the variance of its first term, in the window and among the nearest voxels."""
    level, mean = _narrow(reference), _narrow(planes)
    variance = np.abs(_narrow(reference * reference) - level * level)
    gain = (_narrow(reference * planes) - level * mean) / (variance + TUNED.reference.faint**2)
    nearest = np.abs(_narrow(reference * reference, _NEAREST) - _narrow(reference, _NEAREST) ** 2)
    fit = _narrow(gain) * reference + _narrow(mean - gain * level)
    return fit, gain * gain * variance, gain * gain * nearest


def correction(noisy: Planes, denoised: Planes, reference: Planes) -> Planes:
    """What to add to ``denoised``. All are ``(plane, row, column)`` in units of σ, and right ``HALO`` from a cut."""
    fit, structure, edge = _fit(denoised + TUNED.reference.restored * (noisy - denoised), reference)
    step = fit - denoised
    miss = _narrow(_narrow(step * step)) / (
        TUNED.reference.miss**2 * _narrow(_narrow(structure)) + TUNED.reference.least_miss**2
    )
    between = denoised + step / 2
    displaced = sum(_share(step, correlate1d(between, [-0.5, 0, 0.5], axis)) ** 2 for axis in (-1, -2))
    weight = TUNED.reference.weight * edge / (edge + TUNED.reference.edge**2)
    return step * weight / (1 + miss**2 + (displaced / TUNED.reference.displaced**2) ** 2)
