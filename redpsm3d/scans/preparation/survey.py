"""A few rows of chosen views, from which the axis, the drift and the sample's width are judged."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from .flatfield import Calibration, FlatField
from .frames import Frames, Image, Indices

_LARGEST = 1e15  # so that squares stay finite in float32; NaNs are refused when the view is read


@dataclass(frozen=True, eq=False)
class Survey:
    """Plain line integrals of ``rows``; of complex data, their magnitude."""

    frames: Frames
    rows: range
    flat_field: FlatField | None

    @classmethod
    def of(cls, frames: Frames, rows: range, calibration: Calibration | None) -> "Survey":
        return cls(frames, rows, calibration.measure(rows, frames.shape[2]) if calibration else None)

    def each(self, views: Indices) -> Iterator[Image]:
        for view, frame in zip(views, self.frames.read(views, self.rows), strict=True):
            if self.flat_field:
                yield self.flat_field.line_integrals(frame, view)
            else:
                real = np.abs(frame) if frame.dtype.kind == "c" else frame
                yield np.where(np.abs(real) < np.float64(_LARGEST), real, 0).astype(np.float32)

    def read(self, views: Indices) -> Image:
        """``(view, row, column)`` for ascending ``views``."""
        block = np.empty((len(views), len(self.rows), self.frames.shape[2]), np.float32)
        for index, image in enumerate(self.each(views)):
            block[index] = image
        return block


def require_numbers(frame: np.ndarray, view: int, name: str) -> None:
    if not np.isfinite(frame).all():
        raise InputError(
            f"{name} holds NaN or infinite line integrals in view {view}. Replace them, or leave the view "
            "out with --views. A division by a zero flat or the logarithm of zero is the usual cause."
        )
