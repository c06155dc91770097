"""A few rows of chosen views, from which the angles, the axis, the drift and the sample's width are judged."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..weights import interpolate_rows
from .flatfield import Calibrations, FlatFields
from .frames import Filter, Frames, Image, Indices

_LARGEST = 1e15  # so that squares stay finite in float32; NaNs are refused when the view is read
_BANDS = 8
_FARTHEST = 14  # as a power of 2, in views


def is_saturated(counts: NDArray[Any]) -> NDArray[np.bool_]:
    """Lone pixels at the largest integer. Where the air is cut off there, it is still nearer the truth than nothing."""
    if counts.dtype.kind not in "iu":
        return np.zeros((1, 1), bool)
    at_limit = counts == np.iinfo(counts.dtype).max
    return np.asarray(at_limit & (at_limit.mean(axis=-1, keepdims=True) < 0.1))


@dataclass(frozen=True, eq=False)
class Plain(Filter):
    """Line integrals without any correction; of complex data, their magnitude.

    So that rays which do not count mislead nothing, they are interpolated, and a view without beam is replaced by a
    near one.
    """

    flat_fields: FlatFields | None

    @classmethod
    def of(cls, frames: Frames, rows: range, calibrations: Calibrations) -> "Plain":
        """It reads only within ``rows``."""
        return cls(frames, FlatFields.of(calibrations, rows, frames.shape[2]) if calibrations else None)

    def _measured(self, fields: FlatFields, indices: Indices, rows: range) -> Iterator[tuple[Image, Image]]:
        """With their weights."""
        screen = fields.calibrations[0].screen
        for view, frame, (field, part) in zip(
            indices, self.frames.read(indices, rows), fields.each(indices, rows), strict=True
        ):
            image = field.line_integrals(frame, view, part)
            weights = screen.weights(image) if screen else np.ones((1, 1), np.float32)
            yield image, weights * ~(field.dead[part] | is_saturated(frame)) if screen else weights

    def weights(self, indices: Indices, rows: range) -> Iterator[Image]:
        assert self.flat_fields is not None
        return (weights for _, weights in self._measured(self.flat_fields, indices, rows))

    def _filled(self, fields: FlatFields, view: int, image: Image, weights: Image, rows: range) -> Image:
        others = (view + side * 2**power for power in range(_FARTHEST) for side in (-1, 1))
        while not weights.any() and (other := next(others, None)) is not None:
            if 0 <= other < self.shape[0]:
                image, weights = next(self._measured(fields, np.array([other]), rows))
        if not weights.all():
            interpolate_rows(image, (weights > 0) | ~weights.any(axis=1, keepdims=True))
        return image

    def read(self, indices: Indices, rows: range) -> Iterator[Image]:
        if fields := self.flat_fields:
            for view, measured in zip(indices.tolist(), self._measured(fields, indices, rows), strict=True):
                yield self._filled(fields, view, *measured, rows)
        else:
            for frame in self.frames.read(indices, rows):
                real = np.abs(frame) if frame.dtype.kind == "c" else frame
                yield np.where(np.abs(real) < np.float64(_LARGEST), real, 0).astype(np.float32)


@dataclass(frozen=True, eq=False)
class RayWeights(Filter):
    """Those of the counts behind a ``Plain``."""

    frames: Plain

    def read(self, indices: Indices, rows: range) -> Iterator[Image]:
        return self.frames.weights(indices, rows)


@dataclass(frozen=True, eq=False)
class OpenBeam(Filter):
    """Minus the logarithm of flats."""

    dark: float
    least: float

    def read(self, indices: Indices, rows: range) -> Iterator[Image]:
        for frame in self.frames.read(indices, rows):
            yield -np.log(np.fmax(frame.astype(np.float32) - np.float32(self.dark), np.float32(self.least)))


@dataclass(frozen=True, eq=False)
class Survey:
    """Some ``rows`` of a stack of line integrals."""

    frames: Frames
    rows: range

    @classmethod
    def of(cls, frames: Frames, rows: range, calibrations: Calibrations) -> "Survey":
        return cls(Plain.of(frames, rows, calibrations), rows)

    def each(self, views: Indices) -> Iterator[Image]:
        return self.frames.read(views, self.rows)

    def read(self, views: Indices) -> Image:
        """``(view, row, column)`` for ascending ``views``."""
        block = np.empty((len(views), len(self.rows), self.frames.shape[2]), np.float32)
        for index, image in enumerate(self.each(views)):
            block[index] = image
        return block

    def profiles(self, views: Indices) -> NDArray[Any]:
        """``(view, band, column)``: rows averaged against noise, after a median against bad pixels."""
        distinct, place = np.unique(views, return_inverse=True)
        starts = np.unique(np.arange(_BANDS) * len(self.rows) // _BANDS)
        sizes = np.diff(starts, append=len(self.rows)).astype(np.float32)[:, None]
        bands = []
        for image in self.each(distinct):
            padded = np.pad(image, ((0, 0), (1, 1)), mode="reflect")
            left, right = padded[:, :-2], padded[:, 2:]
            median = np.clip(image, np.minimum(left, right), np.maximum(left, right))
            bands.append(np.add.reduceat(median, starts) / sizes)
        return np.stack(bands)[place]
