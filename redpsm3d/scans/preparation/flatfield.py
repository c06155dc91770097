"""Flats, darks and the logarithm."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .frames import Exposures, Image, Indices, by_part, sampled_indices, within
from .screening import Screen

_FIELD_PIXELS = 1 << 23  # of all averaged flats together; beyond it, neighbours in time are merged
_MOST_EXPOSURES = 100  # averaged from one group
_COMPARED_FLATS, _FAR_BRIGHTER = 6, 50


@dataclass(frozen=True, eq=False)
class Field:
    """Averaged flats or darks, ``(group, row, column)``, interpolated linearly between their times."""

    images: Image
    positions: NDArray[np.float64]

    def at(self, view: int, rows: slice) -> Image:
        place = float(np.interp(view + 0.5, self.positions, np.arange(len(self.positions))))
        before = self.images[int(place), rows]
        if place == int(place):
            return before
        return before + np.float32(place % 1) * (self.images[int(place) + 1, rows] - before)


@dataclass(frozen=True, eq=False)
class FlatField:
    """Turns counts into line integrals, on the detector rows that it was measured for."""

    flat: Field
    dark: Field
    dead: NDArray[np.bool_]
    floor: float
    """The least transmission."""
    dimming: NDArray[np.float32] | None
    """For each view, the line integral that its other exposure time would add."""

    def starved(self, counts: NDArray[Any], view: int, rows: slice = slice(None)) -> NDArray[np.bool_]:
        """Working pixels whose counts are not above the dark level, or are no number."""
        return ~((counts > self.dark.at(view, rows)) & np.isfinite(counts) | self.dead[rows])

    def line_integrals(self, counts: NDArray[Any], view: int, rows: slice = slice(None)) -> Image:
        dark = self.dark.at(view, rows)
        with np.errstate(all="ignore"):
            image = (counts.astype(np.float32) - dark) / (self.flat.at(view, rows) - dark)
        image[~np.isfinite(image)] = 0
        np.log(np.maximum(image, np.float32(self.floor), out=image), out=image)
        _fill_dead(np.negative(image, out=image), self.dead[rows])
        if self.dimming is not None:
            image -= self.dimming[view]
        return image


@dataclass(frozen=True, eq=False)
class Calibration:
    """The flats and darks, still in their files. ``white`` is the open beam's level if there is no flat."""

    flats: Sequence[Exposures]
    darks: Sequence[Exposures]
    white: float
    floor: float
    duration: float | None = None
    """The projections' usual exposure time, to which the flats are scaled."""
    dimming: NDArray[np.float32] | None = None
    start: int = 0
    """The first view that it holds for."""
    dark: float = 0.0
    """The darks' mean level."""
    screen: Screen | None = None

    def _stuck(self, rows: range, columns: int) -> NDArray[np.bool_]:
        """The few pixels of a row that are the same in all flats, where the others have noise; or far too bright."""
        if not self.flats:
            return np.zeros((len(rows), columns), bool)
        frames = self.flats[0].frames
        few = np.array(list(frames.read(sampled_indices(frames.shape[0], _COMPARED_FLATS), rows)), np.float32)
        spans, level = np.ptp(few, axis=0), few.mean(axis=0)
        still = (spans == 0) & (np.quantile(spans, 0.15, axis=1, keepdims=True) >= 16) & (len(few) >= 4)
        return np.asarray(
            still | (level > _FAR_BRIGHTER * np.abs(np.quantile(level, 0.75, axis=1, keepdims=True)) + 1e4)
        )

    def measure(self, rows: range, columns: int) -> FlatField:
        dark = _average_groups(self.darks, rows, 0.0)
        flat = _average_groups(self.flats, rows, self.white, self.duration, dark.images.mean(axis=0))
        gain = np.broadcast_to(flat.images.min(axis=0) - dark.images.max(axis=0), (len(rows), columns))
        beside = np.pad(gain, ((0, 0), (2, 2)), mode="reflect")
        alive = (gain > 0) & np.isfinite(gain) & ~(gain < 0.02 * np.minimum(beside[:, :-4], beside[:, 4:]))
        return FlatField(
            flat,
            dark,
            ~alive | (self.screen is not None) & self._stuck(rows, columns),
            self.floor,
            self.dimming,
        )


Calibrations = tuple[Calibration, ...]
"""One for each part of a series. Empty if the frames are line integrals already."""

_measured = lru_cache(maxsize=2)(Calibration.measure)


@dataclass(frozen=True, eq=False)
class FlatFields:
    """For some rows of all views. Those of a series would not fit in memory, so they are averaged when needed."""

    calibrations: Calibrations
    rows: range
    columns: int
    only: FlatField | None

    @classmethod
    def of(cls, calibrations: Calibrations, rows: range, columns: int) -> "FlatFields":
        only = calibrations[0].measure(rows, columns) if len(calibrations) == 1 else None
        return cls(calibrations, rows, columns, only)

    def each(self, views: Indices, rows: range) -> Iterator[tuple[FlatField, slice]]:
        """For each view, its flat field and where ``rows`` lie in that."""
        for part, own in by_part(views, [calibration.start for calibration in self.calibrations]):
            field = self.only or _measured(self.calibrations[part], rows, self.columns)
            yield from [(field, within(rows, self.rows if self.only else rows))] * len(own)


def brightening(group: Exposures, duration: float | None) -> float:
    """The factor that brings a flat to the projections' exposure time."""
    return duration / group.duration if duration and group.duration else 1.0


def _average_groups(
    groups: Sequence[Exposures], rows: range, otherwise: float, duration: float | None = None, dark: Any = 0
) -> Field:
    if not groups:
        return Field(np.full((1, len(rows), 1), otherwise, np.float32), np.zeros(1))
    _, height, columns = groups[0].frames.shape
    positions = np.unique([group.position for group in groups])
    parts = np.array_split(positions, min(len(positions), max(2, _FIELD_PIXELS // (height * columns))))
    images = np.empty((len(parts), len(rows), columns), np.float32)
    for image, part in zip(images, parts, strict=True):
        together = [group for group in groups if part[0] <= group.position <= part[-1]]
        image[:] = _average(together, rows, duration, dark)
    return Field(images, np.array([part.mean() for part in parts], dtype=np.float64))


def _average(groups: Sequence[Exposures], rows: range, duration: float | None, dark: Any) -> Image:
    """The mean, without a pixel's brightest exposure where that is a zinger."""
    shape = (len(rows), groups[0].frames.shape[2])
    total = np.zeros(shape, np.float32)
    highest, second = np.full((2, *shape), -np.inf, np.float32)
    count = 0
    with np.errstate(all="ignore"):
        for group in groups:
            chosen = sampled_indices(group.frames.shape[0], max(1, _MOST_EXPOSURES // len(groups)))
            factor = np.float32(brightening(group, duration))
            for frame in group.frames.read(chosen, rows):
                if factor != 1:
                    frame = dark + (frame.astype(np.float32) - dark) * factor
                total += frame
                np.maximum(second, np.minimum(highest, frame), out=second)
                np.maximum(highest, frame, out=highest)
                count += 1
        if count == 1:
            return total
        lead = highest - second
        usual = np.median(np.nan_to_num(lead), axis=1, keepdims=True)
        zinger = (lead > 12 * usual) & (lead > 0.1 * np.abs(second) + 5)
        total[zinger] = (total[zinger] - highest[zinger]) * (count / (count - 1))
    return total / np.float32(count)


def _fill_dead(image: Image, dead: NDArray[np.bool_]) -> None:
    """Interpolate along the row; a row that is all dead takes the rows beside it."""
    if not dead.any():
        return
    lost = np.asarray(dead.all(axis=1))
    for row in np.flatnonzero(dead.any(axis=1) & ~lost):
        good = np.flatnonzero(~dead[row])
        image[row, dead[row]] = np.interp(np.flatnonzero(dead[row]), good, image[row, good])
    for row in np.flatnonzero(lost):
        beside = [other for other in (row - 1, row + 1) if 0 <= other < len(lost) and not lost[other]]
        image[row] = image[beside].mean(axis=0) if beside else 0
