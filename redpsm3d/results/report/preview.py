"""Slices of a result at a bounded resolution, so that their cost does not grow with the volume."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from ...model.motion.strain import green_lagrange
from ...model.pacing import Pacing
from ...projector.fbp import windowed_fbp
from ...scans.scan import Scan, on_geometry
from ...storage.arrays import ChunkedArray
from ...storage.tiling import Region, corner_of, overlap, shifted, whole, within
from ..excerpt import shown
from ..movie import Cropped, Movie
from ..result import Result

EDGE = 320
"""The most samples along an axis."""

_MOVIE_PIXELS = 5_000_000  # of all slices at all times
_FRAMES = 64
_FBP_PIXELS = 5e8  # of the detector, read and filtered
_HELD_PIXELS = 1 << 24  # a scan up to this size is read and prepared once, not for every slice
_VIEW_PIXELS = {True: 4000, False: 100_000}  # what a view costs beside its pixels, if held or from its file


@dataclass(frozen=True, eq=False)
class _Sampled:
    """Λ at some voxels only. It offers what ``Movie`` uses of a ``ChunkedArray``."""

    spatial: ChunkedArray
    picks: tuple[NDArray[np.int64], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *map(len, self.picks))

    def __len__(self) -> int:
        return len(self.spatial)

    def pieces(self, region: Region) -> Iterator[tuple[Region, NDArray[Any]]]:
        picks = (np.arange(len(self)), *self.picks)
        spanned = tuple(
            slice(p[part.start], p[part.stop - 1] + 1) for p, part in zip(picks, region, strict=True)
        )
        for held, chunk in self.spatial.pieces(spanned):
            inside = overlap(
                region,
                tuple(
                    slice(*np.searchsorted(p, (h.start, h.stop))) for p, h in zip(picks, held, strict=True)
                ),
            )
            if all(part.stop > part.start for part in inside):
                yield (
                    inside,
                    chunk[np.ix_(*(p[i] - h.start for p, i, h in zip(picks, inside, held, strict=True)))],
                )


@dataclass(frozen=True, eq=False)
class Preview:
    """A result on an even grid of its voxels. The motion field serves any voxel size."""

    result: Result
    picks: tuple[NDArray[np.int64], ...]
    at: tuple[int, ...]
    """Where the slices cross, as indices into ``picks``."""

    @classmethod
    def of(cls, result: Result, voxel: tuple[int, ...], edge: int = EDGE) -> "Preview":
        if isinstance(result._movie, Cropped):  # its motion field is not on its own grid
            edge = max(result.geometry.volume_shape)
        picks = tuple(
            ((np.arange(min(size, edge)) + 0.5) * size / min(size, edge)).astype(np.int64)
            for size in result.geometry.volume_shape
        )
        return cls(
            result, picks, tuple(int(np.abs(p - i).argmin()) for p, i in zip(picks, voxel, strict=True))
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.picks))

    @property
    def extent(self) -> Doubles:
        """Of the volume, in mm."""
        return np.multiply(self.result.geometry.volume_shape, self.result.geometry.voxel_size)

    @property
    def bounds(self) -> Doubles:
        """``(3, 2)``: the volume's faces, in mm from its centre."""
        return np.outer(self.extent, (-0.5, 0.5))

    @property
    def normals(self) -> list[int]:
        """The axes across which a slice is more than a line."""
        return [axis for axis in range(3) if np.delete(self.shape, axis).min() > 1] or [0]

    def voxel(self, axis: int) -> int:
        return int(self.picks[axis][self.at[axis]])

    def aspect(self, normal: int) -> float:
        """Width over height. A sliver, such as a preview of a few rows, is stretched until it can be seen."""
        height, width = np.delete(self.extent, normal)
        return float(np.clip(width / height, 1 / 3, 12))

    def times(self) -> Doubles:
        pixels = sum(math.prod(self.shape) // self.shape[axis] for axis in self.normals)
        return evenly_spaced(self.result.times, min(_MOVIE_PIXELS // pixels, _FRAMES))

    def _plane(self, normal: int) -> Region:
        region = whole(self.shape)
        return (*region[:normal], slice(self.at[normal], self.at[normal] + 1), *region[normal + 1 :])

    def _movie(self, movie: Movie) -> Movie:
        if self.shape == movie.shape:
            return movie
        return replace(movie, spatial=cast(ChunkedArray, _Sampled(movie.spatial, self.picks)))

    def _frame(self, time: float, region: Region) -> NDArray[np.float32]:
        return shown(self.result._read(lambda movie: self._movie(movie).frame(time, region)))

    def section(self, time: float, normal: int) -> NDArray[np.float32]:
        return self._frame(time, self._plane(normal)).squeeze(normal)

    def line(self, time: float, row: int) -> NDArray[np.float32]:
        """Along x, in the slice across z."""
        return self._frame(time, (self._plane(0)[0], slice(row, row + 1), slice(0, self.shape[2])))[0, 0]

    def displacement(self, time: float, normal: int) -> NDArray[np.float32]:
        """In mm, with the components first."""
        moved = self.result._read(lambda movie: self._movie(movie).displacement(time, self._plane(normal)))
        return (moved * (self.extent / self.shape).astype(np.float32)[:, None, None, None]).squeeze(
            normal + 1
        )

    def strain(self, time: float, normal: int) -> NDArray[np.float32]:
        """With the components first."""
        slopes = self.result._read(lambda movie: self._movie(movie).gradient(time, self._plane(normal)))
        return green_lagrange(slopes, tuple(self.extent / self.shape)).squeeze(normal + 1)

    def basis(self, index: int) -> NDArray[np.float32]:
        """One volume of Λ, in the slice across z."""

        def read(movie: Movie) -> NDArray[np.float32]:
            corner = corner_of(movie.box) if isinstance(movie, Cropped) else (0, 0, 0)
            region = (slice(index, index + 1), *shifted(self._plane(0), corner))
            values = np.empty((1, 1, *self.shape[1:]), np.float32)
            for held, chunk in self._movie(movie).spatial.pieces(region):
                shared = overlap(held, region)
                values[within(shared, region)] = chunk[within(shared, held)]
            return values[0, 0]

        return self.result._read(read)

    def fbp_plan(self, frames: int) -> tuple[list[int], int]:
        """The slices and the number of times that FBP can afford. An upright slice needs every row."""
        views, rows, columns = self.result.geometry.projection_shape
        overhead = _VIEW_PIXELS[views * rows * columns <= _HELD_PIXELS]
        views = min(
            views, 2 * views // Pacing.of(self.result.geometry, self.result._view_times).sweeps
        )  # of a window
        if views * (rows * columns + overhead) * frames * len(self.normals) <= _FBP_PIXELS:
            return self.normals, frames
        each = views * (min(rows, 4) * columns + overhead + math.prod(self.shape[1:]) / 10)
        return [0], min(max(int(_FBP_PIXELS / each), 2), frames)

    def fbp(self, scan: Scan, time: float, normal: int) -> NDArray[np.float32]:
        """Reconstructed directly on the preview's grid within the slice, one voxel of the result thick."""
        geometry = scan.geometry
        shape = [geometry.volume_shape[axis] if axis == normal else self.shape[axis] for axis in range(3)]
        if tuple(shape) != geometry.volume_shape:
            coarse: Any = {"volume_shape": tuple(shape), "voxel_size": tuple(self.extent / shape)}
            scan = on_geometry(scan, replace(geometry, **coarse))
        return shown(windowed_fbp(scan, time, (*[slice(None)] * normal, self.voxel(normal))))


def held_if_small(scan: Scan) -> Scan:
    views, rows, columns = scan.geometry.projection_shape
    if views * rows * columns > _HELD_PIXELS:
        return scan
    held = [None if part is None else np.asarray(part[:, :]) for part in (scan.projections, scan.weights)]
    return Scan(held[0], scan.geometry, scan.times, held[1])


def evenly_spaced(values: NDArray[Any], most: int) -> NDArray[Any]:
    """At most ``most`` of ``values``, evenly from the first to the last."""
    return values[np.linspace(0, len(values) - 1, min(len(values), most)).round().astype(int)]
