"""What the frames leave unexplained in each view, filtered as for FBP and looked up at voxels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Backend, Doubles, Floats
from redpsm3d_kernels.simd import kernel
from redpsm3d_kernels.windows import paste, soften

from ...geometry.rays import Rays, central_slopes
from ...projector.fourier_route import fourier_backend, is_faster, whole_rows
from ...runtime.devices import backend
from ...scans.blocks import read_block, read_weights
from ...scans.scan import Scan
from ...storage.tiling import Grid, Region, corner_of, shape_of
from .frames import Frames

VIEWS_AT_ONCE = 96
_TILE_VOXELS, _TILE_EDGE, _TILE_DEPTH = 1 << 20, 256, 16


@kernel
def _look_up(images: Floats, top: int, matrices: Doubles, voxels: Doubles, fades: bool, out: Floats) -> None:
    """``out[voxel, view]``, by linear interpolation. It stays as it is where a voxel misses the detector."""
    _, rows, columns = images.shape
    for at in range(len(voxels)):
        z, y, x = voxels[at]
        for view in range(len(images)):
            m = matrices[view]
            depth = m[2, 0] * z + m[2, 1] * y + m[2, 2] * x + m[2, 3]
            row = (m[0, 0] * z + m[0, 1] * y + m[0, 2] * x + m[0, 3]) / depth - 0.5 - top
            column = (m[1, 0] * z + m[1, 1] * y + m[1, 2] * x + m[1, 3]) / depth - 0.5
            if -0.5 <= row <= rows - 0.5 and 0 <= column < columns - 1:
                row = min(max(row, 0.0), rows - 1.0)
                r, c = int(row), int(column)
                down, across, below = row - r, column - c, min(r + 1, rows - 1)
                upper = images[view, r, c] * (1 - across) + images[view, r, c + 1] * across
                lower = images[view, below, c] * (1 - across) + images[view, below, c + 1] * across
                out[at, view] = (upper * (1 - down) + lower * down) / (depth**2 if fades else 1.0)


@dataclass(frozen=True, eq=False)
class Filtered:
    """Some rows of some views. Once filtered, each is scaled as if all the views of a half turn agreed with it."""

    images: Floats
    top: int
    matrices: Doubles
    weights: Floats
    """Of the same rays, from 0 to 1."""

    def seen_at(self, voxels: Doubles) -> Floats:
        """``(voxels, views)``: the weight of the ray through each, which is 0 beyond the detector."""
        return self._looked_up(self.weights, voxels, False)

    def at(self, voxels: Doubles) -> Floats:
        """From ``(voxels, 3)`` to ``(voxels, views)``, in 1/mm."""
        return self._looked_up(self.images, voxels, True)

    def _looked_up(self, images: Floats, voxels: Doubles, fades: bool) -> Floats:
        values = np.zeros((len(voxels), len(images)), np.float32)
        if images.size:
            _look_up(images, self.top, self.matrices, voxels, fades, values)
        return values


@dataclass(frozen=True, eq=False)
class Residuals:
    frames: Frames
    scan: Scan | None
    """Without one, the frames are taken to explain every ray."""
    times: Doubles
    """Of the views."""

    @cached_property
    def rays(self) -> Rays:
        sharpness = self.frames.settings.get("detector_sharpness") or 0
        return Rays.of(self.frames.geometry).sharpened(sharpness, moving=False).blurred(self.frames.blur)

    @cached_property
    def _fourier(self) -> bool:
        return is_faster(self.rays, self.frames.movie.shape, len(self.rays.matrices) // VIEWS_AT_ONCE * 2, 2)

    @cached_property
    def _kernels(self) -> Backend:
        return fourier_backend(self.rays, self.frames.movie.shape) if self._fourier else backend("cpu")

    @cached_property
    def _tiles(self) -> Grid:
        """They are the same for any region, so that its projections are too."""
        plane = self.frames.shape[1:] if self._fourier else (_TILE_EDGE, _TILE_EDGE)
        return Grid(self.frames.shape, (min(max(_TILE_VOXELS // math.prod(plane), 1), _TILE_DEPTH), *plane))

    def _rows(self, region: Region, views: slice, rays: Rays) -> slice:
        low = np.array([corner_of(region)], float)
        first, last = rays.bounds(low, low + shape_of(region), 0, views)
        spare = rays.layout != "planar"
        return slice(
            max(int(first[..., 0].min()) - spare, 0),
            min(int(last[..., 0].max()) + spare, rays.detector_shape[0]),
        )

    def bytes_for(self, region: Region) -> int:
        """What ``filtered`` takes."""
        rows = self._rows(region, slice(None, None, max(len(self.rays.matrices) // 256, 1)), self.rays)
        pixels = VIEWS_AT_ONCE * (rows.stop - rows.start) * self.rays.detector_shape[1]
        return 16 * pixels + 32 * math.prod(np.minimum(self._tiles.box, self._tiles.shape).tolist())

    def _projected(self, rays: Rays, rows: slice, pair: tuple[int, int], shares: Floats) -> Floats:
        total = np.zeros((len(shares), rows.stop - rows.start, rays.detector_shape[1]), np.float32)
        weights, views = np.column_stack([1 - shares, shares]), slice(0, len(shares))
        for tile in self._tiles:
            seen = self._rows(tile, views, rays)
            if seen.start >= rows.stop or seen.stop <= rows.start:
                continue
            if windows := rays.windows_of(tile, whole_rows(rays) * self._fourier, views):
                volumes = np.stack([self.frames.read(index, tile) for index in pair])
                for part in rays.local(tile, windows, weights[windows.places[:, 0]]):
                    images = np.ascontiguousarray(self._kernels.forward(volumes, part, windows.shape, None))
                    if max(map(len, rays.softening)) > 1:
                        soften(images, *rays.softening)
                    images.flags.writeable = False
                    paste(total, (0, rows.start), windows.places, images)
        return total

    def batches(
        self, views: NDArray[np.int64]
    ) -> Iterator[tuple[NDArray[np.int64], tuple[int, int], Floats]]:
        """Positions in ``views`` that lie between one pair of frames; that pair; and their shares of the second."""
        places, last = self.frames.places(self.times[views]), len(self.frames.times) - 1
        befores = np.minimum(places.astype(int), max(last - 1, 0))
        for before in np.unique(befores).tolist():
            between = np.flatnonzero(befores == before)
            for part in np.array_split(between, -(-len(between) // VIEWS_AT_ONCE)):
                yield part, (before, min(before + 1, last)), (places[part] - before).astype(np.float32)

    def misfits(
        self, views: NDArray[np.int64], pair: tuple[int, int], shares: Floats, region: Region
    ) -> Filtered:
        """The rows that see ``region``, less a mix of a ``pair`` of frames with these ``shares`` of the second."""
        height, columns = self.rays.detector_shape
        rays = self.rays.part(views, slice(0, height), 0)
        rows = self._rows(region, slice(None), rays)
        shape = (len(views), max(rows.stop - rows.start, 0), columns)
        images, counts = np.zeros(shape, np.float32), np.ones(shape, np.float32)
        if self.scan is not None and images.size:
            images, weights = self._projected(rays, rows, pair, shares), self.scan.weights
            for image, count, view in zip(images, counts, views, strict=True):
                place = (slice(view, view + 1), rows)
                image[:] = read_block(self.scan.projections, weights, place)[0] - image
                if weights is not None:
                    count[:] = (read_weights(weights, 1, place)[0] / self.frames.weight_unit).clip(max=1)
        return Filtered(images, rows.start, rays.matrices, counts)

    def filtered(
        self, views: NDArray[np.int64], pair: tuple[int, int], shares: Floats, region: Region
    ) -> Filtered:
        """The ``misfits``, through the ramp. A ray that counts for less leaves the frames' own value."""
        found, shape = self.misfits(views, pair, shares, region), self.frames.movie.shape
        slopes = central_slopes(found.matrices, shape)[:, 1] / self.frames.geometry.voxel_size
        # Down to the frequency of the voxels. Mirrored ends suit a sample wider than the detector.
        columns, pitch = found.images.shape[2], replace(self.rays, matrices=found.matrices).pitch(shape)
        ramp = np.minimum(np.arange(columns) / columns, 1 / max(pitch, 1)) / 2
        for image, count, pixels_per_mm in zip(
            found.images, found.weights, np.linalg.norm(slopes, axis=1), strict=True
        ):
            if image.size:
                image[:] = scipy.fft.idct(scipy.fft.dct(image * count) * ramp) * (np.pi * pixels_per_mm)
        return found
