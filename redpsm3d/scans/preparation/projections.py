"""Line integrals that are prepared when they are read."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .frames import Frames, Indices


@dataclass(frozen=True, eq=False, repr=False)
class Projections:
    """A read-only array ``(view, row, column)``. Its values do not depend on how it is sliced."""

    name: str
    frames: Frames
    """Of line integrals."""
    views: range
    rows: range
    """Detector rows, a whole number of bins."""
    binning: tuple[int, int]
    steps: tuple[str, ...] = ()
    """The names of those that prepare them."""
    flats: "Projections | None" = None
    """Minus the logarithms of some that were taken together, in the same rows and bins."""
    doubts: tuple[str, ...] = ()
    """A sentence for each flaw that loading found and did not mend."""
    assumptions: tuple[str, ...] = ()
    center: float | None = None
    """The axis's column, as ``load_scan`` takes it."""

    ndim = 3

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.views), len(self.rows) // self.binning[0], self.frames.shape[2] // self.binning[1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.frames.dtype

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
        rows = self.rows[low * self.binning[0] : high * self.binning[0]]
        return (binned(image, *self.binning) for image in self.frames.read(views, rows))


def binned(image: NDArray[Any], down: int, across: int) -> NDArray[Any]:
    """Means over the last two axes, summed in an order that does not depend on the image's height."""
    if down == across == 1:
        return image
    rows: Any = sum(image[..., k::down, : image.shape[-1] // across * across] for k in range(down))
    return np.asarray(sum(rows[..., k::across] for k in range(across)) / np.float32(down * across))
