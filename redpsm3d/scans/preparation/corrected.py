"""From the stored frames to line integrals, without dead pixels and zingers."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .flatfield import FlatFields
from .frames import Filter, Indices, with_halo, within
from .zingers import remove_zingers

HALO = 2  # a dead row is filled from its neighbours, and a zinger is judged by them


@dataclass(frozen=True, eq=False)
class Corrected(Filter):
    name: str
    flat_fields: FlatFields | None
    """For the rows that are read, and their ``HALO``. None if the frames are line integrals already."""
    zingers: bool

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        height = self.shape[1]
        read = with_halo(rows, HALO * bool(self.flat_fields or self.zingers), height)
        fields: Any = (
            self.flat_fields.each(indices, read) if self.flat_fields else repeat((None, None), len(indices))
        )
        for view, frame, (field, part) in zip(indices, self.frames.read(indices, read), fields, strict=True):
            image = field.line_integrals(frame, view, part) if field else self._as_stored(frame, view)
            if self.zingers:
                starved = field.starved(frame, view, part) if field else np.zeros(image.shape, bool)
                image = remove_zingers(image, starved, use_rows=height > 1)
            yield image[within(rows, read)]

    def _as_stored(self, frame: NDArray[Any], view: int) -> NDArray[Any]:
        image = frame.astype(self.dtype)
        if not np.isfinite(image).all():
            raise InputError(
                f"{self.name} holds NaN or infinite line integrals in view {view}. Replace them, or leave the view "
                "out with --views. A division by a zero flat or the logarithm of zero is the usual cause."
            )
        return image
