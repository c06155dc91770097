"""Whether projections that are read again are those that were surveyed.

Unlike the digest these allow for rounding, as another machine may do the reading.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles, Floats

from ..errors import InputError
from .blocks import parts_of, read_block, read_weights
from .scan import Scan

_ROUNDING = 1e-5
_PIXELS, _FEWEST_VIEWS, _PIXELS_AT_ONCE = 1 << 24, 8, 1 << 20


def _irregular(places: NDArray[Any]) -> Doubles:
    return np.asarray(np.sin(np.square(places + 1.0)))


def row_prints(block: Floats, views: NDArray[Any]) -> Doubles:
    """``(2, row)``: an irregularly weighted sum, and the sum of squares. Those of different ``views`` add up."""
    lines = np.einsum("vrc,c->vr", block, _irregular(np.arange(block.shape[2])), dtype=float)
    return np.array([_irregular(views) @ lines, np.einsum("vrc,vrc->r", block, block, dtype=float)])


def rows_agree(found: Doubles, surveyed: Doubles) -> bool:
    return bool((np.abs(found[0] - surveyed[0]) <= _ROUNDING * np.sqrt(surveyed[1])).all())


def views_agree(scan: Scan, energy: Doubles, unit: float) -> bool:
    """Whether some views from all over the scan, or all of a small one, still have the survey's ``energy``."""
    (_, rows, columns), parts = scan.geometry.projection_shape, parts_of(scan.projections)
    count = min(max(_PIXELS // (rows * columns), _FEWEST_VIEWS), len(energy))
    views, step = (
        np.linspace(0, len(energy) - 1, count).round().astype(int),
        max(_PIXELS_AT_ONCE // columns, 1),
    )
    runs = np.flatnonzero((np.diff(views) > 1) | (np.diff(views // max(step // rows, 1)) > 0)) + 1
    for run in np.split(views, runs):
        found = np.zeros(len(run))
        for top in range(0, rows, step):
            region = (slice(int(run[0]), int(run[-1]) + 1), slice(top, min(top + step, rows)))
            squares = np.square(read_block(scan.projections, scan.weights, region))
            if scan.weights is not None:
                squares *= read_weights(scan.weights, parts, region)
            found += squares.sum(axis=(1, 2), dtype=float)
        if not np.allclose(found / unit, energy[run], rtol=_ROUNDING, atol=0):
            return False
    return True


def changed_meanwhile() -> InputError:
    return InputError(
        "The scan has changed since the job first read it: a file was replaced, or is gone. Nothing that was solved "
        "from it is kept. Put the scan back, and run the same command again."
    )
