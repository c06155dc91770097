"""The Fourier route as a back end: parallel rays that stay within their slices, on a CPU, without motion.

It computes what ``protocol.py`` defines, without the footprints' highest frequencies. That is within
about 0.1% for a smooth volume. It is quickest on whole slices.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from . import fft, gridding, memory
from .canvas import match_slices
from .cpu import CpuBackend
from .protocol import Doubles, Floats, Views, Warp
from .simd import LANES, round_up

_BAND = 0.72  # cycles a pixel: to the corners of a slice's spectrum, which the detector aliases
_TAIL = 4  # voxels and pixels, for the ringing of a footprint


def detector_length(matrices: Doubles, shape: tuple[int, ...], columns: int) -> int:
    """Of a periodic detector on which no part of the volume wraps around onto the ``columns``."""
    across = matrices[:, 1] / matrices[:, 2, 3:]
    middle = across @ np.append((np.array(shape) - 1) / 2, 1)
    reach = np.abs(across[:, 1:3]) @ (np.array(shape[1:]) / 2 + _TAIL) + _TAIL
    return fft.fast_length(max((middle + reach).max(), (columns - middle + reach).max(), columns))


@lru_cache(maxsize=16)
def axis_of(size: int) -> gridding.Axis:
    length = fft.fast_length(max(gridding.OVERSAMPLING * size, round_up(size, fft.ELEMENT)))
    correction = np.pad(gridding.correction(size, length), (0, -size % fft.ELEMENT))
    return gridding.Axis(fft.plan(length), correction, size)


def view_table(views: Views, shape: tuple[int, ...], length: int) -> tuple[Doubles, Floats]:
    """For slices of this ``shape``: the rows that ``gridding.py`` names, and the weight of each frequency."""
    across = views.matrices[:, 1] / views.matrices[:, 2, 3:]
    slopes, widths = across[:, 1:3], np.abs(across[:, 1:3]).max(axis=1)
    middle = slopes @ (np.array(shape) // 2) + across[:, 3] - 0.5

    frequencies = np.arange(int(length * min(_BAND, 1 / widths.min())) + 1) / length
    pixel = (np.sinc(frequencies) * (1 + (frequencies > 0)) / length).astype(np.float32)
    turn = np.exp(2j * np.pi * middle / length)
    mass = np.linalg.norm(views.obliquity[:, :, 2], axis=1)
    return np.vstack([slopes.T / length, widths / length, turn.real, turn.imag, mass]), pixel


def _sweep(tile: Floats, views: Views, rows: Floats, length: int, adjoint: bool) -> None:
    """``rows`` is ``(view, slice, column)``, padded with zeros to whole vectors."""
    axes = (axis_of(tile.shape[2]), axis_of(tile.shape[3]))
    table, pixel = view_table(views, tile.shape[2:], length)
    slopes = views.matrices[:, 1, 1:3] / views.matrices[:, 2, 3:]
    order = np.argsort(np.arctan2(*slopes.T) % np.pi, kind="stable")

    deep, wide = (len(axis.plan.places) for axis in axes)
    # An odd number of cache lines spreads a strip of the spectrum over the cache's sets
    spectrum = memory.zeros(wide + gridding.TAPS, 2 * round_up(deep // 2 + gridding.TAPS) + LANES)
    room = gridding.Room(
        spectrum,
        memory.zeros(max(deep, wide, length), fft.ELEMENT),
        memory.zeros(4, LANES, LANES),
        memory.zeros(gridding.RUN, gridding.POINT),
        np.zeros((gridding.RUN + 1, LANES), np.int32),
    )
    strides = (tile.strides[1] // 4, tile.strides[2] // 4)
    for volume, weights in zip(tile, views.weights.T, strict=True):
        if not len(seen := order[weights[order] != 0]):
            continue
        lanes = np.pad(seen, (0, -len(seen) % LANES), "edge")
        groups = table[:, lanes]
        groups[gridding.MASS] *= np.pad(weights[seen], (0, -len(seen) % LANES))
        groups = np.array(groups.reshape(len(table), -1, LANES).transpose(1, 0, 2), np.float32, order="C")
        gridding.sweep(
            volume[0, 0], strides, axes, rows, lanes, groups, pixel, fft.plan(length), room, adjoint
        )


def rising(views: Views, slices: int, rows: int) -> np.ndarray | None:
    """What ``match_slices`` takes, or None where each row is a slice."""
    step, middle = (views.matrices[:, 0, [0, 3]] / views.matrices[:, 2, 3:]).T
    places = np.column_stack([np.abs(step), np.where(step < 0, rows - middle, middle) - np.abs(step) / 2])
    same = views.layout == "planar" or (rows == slices and np.abs(places - (1, 0)).max() < 1e-9)
    return None if same else places


def flip(views: Views) -> int:
    return -1 if views.layout != "planar" and views.matrices[0, 0, 0] < 0 else 1


@dataclass(frozen=True)
class FourierBackend(CpuBackend):
    length: int
    """See ``detector_length``. With one for all calls, batches and tiles do not change the answer."""

    def forward(self, tile: Floats, views: Views, shape: tuple[int, int], warp: Warp | None) -> Floats:
        rows = memory.zeros(len(views.matrices), tile.shape[1], round_up(shape[1]))
        _sweep(tile, views, rows, self.length, adjoint=False)
        if (rows_of := rising(views, tile.shape[1], shape[0])) is not None:
            rows, slices = memory.zeros(len(rows), shape[0], rows.shape[2]), rows
            match_slices(rows, slices, rows_of, False)
        return rows[:, :: flip(views), : shape[1]]

    def back(self, tile: Floats, views: Views, windows: Floats, warp: Warp | None) -> None:
        count, height, columns = windows.shape
        rows = memory.zeros(count, height, round_up(columns))
        rows[:, :: flip(views), :columns] = windows
        if (rows_of := rising(views, tile.shape[1], height)) is not None:
            windows, rows = rows, memory.zeros(count, tile.shape[1], rows.shape[2])
            match_slices(windows, rows, rows_of, True)
        _sweep(tile, views, rows, self.length, adjoint=True)
