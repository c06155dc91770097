"""Which way a stored shift moves the sample's image. Formats seldom say, so the data are asked."""

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from .frames import Indices, sampled_indices
from .rotation import wrapped
from .straightening import slid
from .survey import Survey

_PAIRS = 32
_CLEARLY = 0.7
LEAST_SHIFT = 0.25  # pixels


def _pairs(shifts: Doubles, angles: Doubles, size: int, vertical: bool) -> tuple[Indices, Indices]:
    """Views that differ more by their shifts than by their angles. The mass in a row does not change with the angle."""
    pairs = []
    for view in sampled_indices(len(shifts), _PAIRS):
        moved = np.abs(shifts - shifts[view])
        turned = np.abs(wrapped(angles - angles[view])) * size / 4 * (0.01 if vertical else 1)
        merit = np.where(
            (moved > np.maximum(turned, 2 * LEAST_SHIFT)) & (moved < size / 4),
            np.minimum(moved, 3) / (turned + 0.3),
            0,
        )
        merit /= 1 + np.abs(np.arange(len(shifts)) - view) / len(shifts)
        if merit.any():
            pairs.append((view, int(np.argmax(merit))))
    table = np.array(pairs, np.int64).reshape(-1, 2)
    return table[:, 0], table[:, 1]


def shift_sign(survey: Survey, shifts: Doubles, angles: Doubles, vertical: bool) -> int | None:
    """1 or -1, by which the image moves ``shifts`` pixels; 0 if it does not move; None if the data cannot tell.

    For a vertical shift, the survey's rows must be adjacent.
    """
    size = len(survey.rows) if vertical else survey.frames.shape[2]
    first, second = _pairs(shifts, angles, size, vertical)
    if len(first) < 4 or size < 6:
        return None
    views, places = np.unique(np.append(first, second), return_inverse=True)
    lines = np.array([image.mean(axis=int(vertical)) for image in survey.each(views)])[places].T
    lines = (lines[:-2] + 2 * lines[1:-1] + lines[2:]) / 4  # so that interpolation does not smooth the noise
    moved = shifts[second] - shifts[first]
    inside = np.minimum(np.arange(size - 2), np.arange(size - 2)[::-1])[:, None] >= np.abs(moved)
    misfits = {
        sign: (
            (slid(lines[:, len(first) :], sign * moved, 0, size - 2) - lines[:, : len(first)])[inside] ** 2
        ).sum()
        for sign in (1, -1, 0)
    }
    best, next_best, _ = sorted(misfits, key=lambda sign: misfits[sign])
    return best if misfits[best] < _CLEARLY * misfits[next_best] else None
