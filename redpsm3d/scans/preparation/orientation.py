"""Whether the axis is upright in the frames.

About an upright axis, the sum of a row is the same in every view, and opposite views are mirrored across the columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from redpsm3d_kernels.protocol import Doubles

from .frames import Filter, Indices, sampled_indices
from .rotation import wrapped

_PAIRS = 12
_SIDEWAYS = 2.5  # the change of the rows' sums over that of the columns'
_MIRRORED = 0.5  # the likeness of the former in opposite views, mirrored
_LEAST_LEAN = 0.2  # pixels that the rows' sums swing by
_EXPLAINED = 0.75  # the share of their change that the swing is


@dataclass(frozen=True, eq=False)
class QuarterTurned(Filter):
    @property
    def shape(self) -> tuple[int, int, int]:
        count, rows, columns = self.frames.shape
        return count, columns, rows

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.frames.dtype

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        for frame in self.frames.read(indices, range(self.frames.shape[1])):
            yield np.ascontiguousarray(frame[::-1, rows.start : rows.stop : rows.step].T)


def opposite_views(angles: Doubles) -> Indices | None:
    """``(2, pair)``, from all sides. None unless the scan has such."""
    firsts = sampled_indices(
        int(np.searchsorted(np.cumsum(np.abs(wrapped(np.diff(angles)))), 0.99 * np.pi)), _PAIRS
    )
    misses = np.abs(wrapped(angles[: 4096 * 4] - angles[firsts, None] - np.pi))
    seconds = (misses <= misses.min(axis=1, keepdims=True) + 1e-3).argmax(axis=1)
    good = misses[np.arange(len(firsts)), seconds] < 0.06
    return np.array([firsts, seconds])[:, good] if good.sum() >= _PAIRS - 2 else None


def _changes(profiles: Doubles) -> Doubles:
    """``(2, pair, place)``: what differs from the mean over the views, without the level and most of the noise."""
    smooth = ndimage.gaussian_filter1d(profiles - profiles.mean(axis=(0, 1)), max(profiles.shape[2] / 100, 1))
    return np.asarray(smooth - smooth.mean(axis=2, keepdims=True))


def is_sideways(of_rows: Doubles, of_columns: Doubles, is_cone: bool) -> bool:
    """From the means of the rows and of the columns of ``opposite_views``.

    A wide cone mirrors opposite views only roughly. There the rows must change far more, and to and fro, unlike
    those of a sample that fills or settles.
    """
    first, second = rows = _changes(of_rows)
    mirrored = signal.fftconvolve(first, second, axes=1).sum(axis=0).max() / (np.sum(rows**2) / 2 or 1)
    ratio, in_time = np.mean(rows**2) / (np.mean(_changes(of_columns) ** 2) or 1e-30), np.concatenate(rows)
    returns = np.abs(np.diff(in_time, axis=0)).sum() > 3 * np.ptp(in_time, axis=0).sum()
    if is_cone and returns and ratio > 4 * _SIDEWAYS:
        return bool(mirrored > _MIRRORED / 2)
    return bool(ratio > _SIDEWAYS and mirrored > _MIRRORED)


def swing(of_rows: Doubles, angles: Doubles) -> float:
    """The pixels by which matter rises and falls once a turn, as about an axis that leans; or 0 if that is unclear.

    A sample that settles makes opposite views differ too, but alike on all sides.
    """
    differences = np.subtract(*_changes(of_rows)) / 2
    basis = np.column_stack([np.cos(angles), np.sin(angles), np.ones(len(angles))])
    fit = np.linalg.lstsq(basis, differences, rcond=None)[0]
    turning, left = np.sum((basis[:, :2] @ fit[:2]) ** 2), np.sum((differences - basis @ fit) ** 2)
    slope = np.gradient(ndimage.gaussian_filter1d(of_rows.mean(axis=(0, 1)), max(of_rows.shape[2] / 100, 1)))
    pixels = float(np.sqrt(np.sum(fit[:2] ** 2) / (np.sum(slope**2) or np.inf)))
    is_clear = turning > _EXPLAINED * (turning + left + len(angles) * np.sum(fit[2] ** 2))
    return pixels if is_clear and pixels > _LEAST_LEAN else 0.0
