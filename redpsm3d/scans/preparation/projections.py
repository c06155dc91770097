"""Line integrals that are prepared when they are read."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .drift import Drift
from .flatfield import FlatField
from .frames import Frames, Image, Indices
from .survey import require_numbers
from .zingers import remove_zingers

_HALO = 2  # a dead row is filled from its neighbours, and a zinger is judged by them


def with_halo(rows: range, height: int) -> range:
    return range(max(0, rows.start - _HALO), min(height, rows.stop + _HALO))


@dataclass(frozen=True, eq=False, repr=False)
class Projections:
    """A read-only array ``(view, row, column)``. Its values do not depend on how it is sliced."""

    name: str
    frames: Frames
    views: range
    rows: range
    """Detector rows, a whole number of bins."""
    binning: tuple[int, int]
    flat_field: FlatField | None
    """For ``with_halo(rows)``. None if the frames are line integrals already."""
    zingers: bool
    drift: Drift | None
    stripes: Image | None

    ndim = 3

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.views), len(self.rows) // self.binning[0], self.frames.shape[2] // self.binning[1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.complex64 if self.frames.dtype.kind == "c" else np.float32)

    def __len__(self) -> int:
        return len(self.views)

    def __repr__(self) -> str:
        return f"Projections({self.name!r}, {self.shape}, {self.dtype})"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("The projections are in files, so an array of them is always a copy.")
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> Any:
        """Numbers, slices and lists select along each axis independently, as in h5py."""
        keys = list(key) if isinstance(key, tuple) else [key]
        gap = next((place for place, part in enumerate(keys) if part is Ellipsis), len(keys))
        keys[gap : gap + 1] = [slice(None)] * (3 - len(keys) + (gap < len(keys)))
        if len(keys) != 3 or any(part is None for part in keys):
            raise IndexError("Projections take at most three indices: view, row and column.")
        chosen = [np.arange(size)[part] for size, part in zip(self.shape, keys, strict=True)]
        views, rows, columns = (np.ravel(part) for part in chosen)
        block = np.empty((len(views), len(rows), len(columns)), self.dtype)
        if block.size:
            order = np.argsort(views, kind="stable")
            low = int(rows.min())
            across = keys[2] if isinstance(keys[2], slice) else columns
            images = self._prepare(
                self.views.start + self.views.step * views[order], low, int(rows.max()) + 1
            )
            for place, image in zip(order, images, strict=True):
                block[place] = image[rows - low][:, across]
        return block.reshape([size for part in chosen for size in np.shape(part)])[()]

    def _prepare(self, views: Indices, low: int, high: int) -> Iterator[NDArray[Any]]:
        height = self.frames.shape[1]
        wanted = self.rows[low * self.binning[0] : high * self.binning[0]]
        read = with_halo(wanted, height) if self.flat_field or self.zingers else wanted
        calibrated = _within(read, with_halo(self.rows, height))
        offsets = self.drift.offsets(views) if self.drift else [0.0] * len(views)
        for view, offset, frame in zip(views, offsets, self.frames.read(views, read), strict=True):
            if self.flat_field:
                image = self.flat_field.line_integrals(frame, view, calibrated)
            else:
                image = frame.astype(self.dtype)
                require_numbers(image, view, self.name)
            if self.zingers:
                starved = self.flat_field.starved(frame, view, calibrated) if self.flat_field else None
                none = np.zeros(image.shape, bool)
                image = remove_zingers(image, none if starved is None else starved, use_rows=height > 1)
            image = image[_within(wanted, read)]
            if offset:
                image -= np.float32(offset)
            if self.stripes is not None:
                image -= self.stripes[_within(wanted, self.rows)]
            yield _binned(image, *self.binning)


def _within(inner: range, outer: range) -> slice:
    return slice(inner.start - outer.start, inner.stop - outer.start)


def _binned(image: NDArray[Any], down: int, across: int) -> NDArray[Any]:
    """Means of line integrals, summed in an order that does not depend on the image's height."""
    if down == across == 1:
        return image
    rows: Any = sum(image[k::down, : image.shape[1] // across * across] for k in range(down))
    return np.asarray(sum(rows[:, k::across] for k in range(across)) / np.float32(down * across))
