"""A few rows of chosen views, from which the angles, the axis, the drift and the sample's width are judged."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .flatfield import Calibrations, FlatFields
from .frames import Filter, Frames, Image, Indices

_LARGEST = 1e15  # so that squares stay finite in float32; NaNs are refused when the view is read
_BANDS = 8


@dataclass(frozen=True, eq=False)
class Plain(Filter):
    """Line integrals without any correction; of complex data, their magnitude."""

    flat_fields: FlatFields | None

    @classmethod
    def of(cls, frames: Frames, rows: range, calibrations: Calibrations) -> "Plain":
        """It reads only within ``rows``."""
        return cls(frames, FlatFields.of(calibrations, rows, frames.shape[2]) if calibrations else None)

    def read(self, indices: Indices, rows: range) -> Iterator[Image]:
        frames = self.frames.read(indices, rows)
        if self.flat_fields:
            for view, frame, (field, part) in zip(
                indices, frames, self.flat_fields.each(indices, rows), strict=True
            ):
                yield field.line_integrals(frame, view, part)
        else:
            for frame in frames:
                real = np.abs(frame) if frame.dtype.kind == "c" else frame
                yield np.where(np.abs(real) < np.float64(_LARGEST), real, 0).astype(np.float32)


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
