"""From the stored frames to line integrals, with the detector's faults taken out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .drift import Drift
from .flatfield import FlatFields
from .frames import Filter, Image, Indices, with_halo, within
from .zingers import remove_zingers

HALO = 2  # a dead row is filled from its neighbours, and a zinger is judged by them


@dataclass(frozen=True, eq=False)
class Corrected(Filter):
    name: str
    rows: range
    """Those that can be read."""
    flat_fields: FlatFields | None
    """For the rows and their ``HALO``. None if the frames are line integrals already."""
    zingers: bool
    drift: Drift | None
    stripes: Image | None
    first_stripes: Callable[[], Image] | None = None
    """Works out those of format version 1."""

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        height = self.shape[1]
        read = with_halo(rows, HALO * bool(self.flat_fields or self.zingers), height)
        offsets = self.drift.offsets(indices) if self.drift else [0.0] * len(indices)
        fields: Any = (
            self.flat_fields.each(indices, read) if self.flat_fields else repeat((None, None), len(indices))
        )
        for view, offset, frame, (field, part) in zip(
            indices, offsets, self.frames.read(indices, read), fields, strict=True
        ):
            image = field.line_integrals(frame, view, part) if field else self._as_stored(frame, view)
            if self.zingers:
                starved = field.starved(frame, view, part) if field else np.zeros(image.shape, bool)
                image = remove_zingers(image, starved, use_rows=height > 1)
            image = image[within(rows, read)]
            if offset:
                image -= np.float32(offset)
            if self.stripes is not None:
                image -= self.stripes[within(rows, self.rows)]
            yield image

    def _as_stored(self, frame: NDArray[Any], view: int) -> NDArray[Any]:
        image = frame.astype(self.dtype)
        if not np.isfinite(image).all():
            raise InputError(
                f"{self.name} holds NaN or infinite line integrals in view {view}. Replace them, or leave the view "
                "out with --views. A division by a zero flat or the logarithm of zero is the usual cause."
            )
        return image
