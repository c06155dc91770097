"""The operator A, from K basis volumes to all views, one tile or one block of views at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.placement import fetched, kept, own_gpu
from redpsm3d_kernels.protocol import Backend, DeviceArray, Doubles, Floats, Views, Warp

from ..geometry.rays import Rays, Windows
from ..model.motion.field import Deformation
from ..runtime.devices import backend
from ..storage.arrays import ChunkedArray
from ..storage.stores import Store
from ..storage.tiling import Grid, Region, corner_of, overlap, shape_of, within
from .fourier_route import SliceStacks, fourier_backend, whole_rows

if TYPE_CHECKING:
    from redpsm3d_kernels.fourier import FourierBackend

_BOUNDS_AT_ONCE = 1 << 16  # tiles × views

Layout = tuple[tuple[int, ...], tuple[int, ...]]
"""The shape and the chunks of a stack of volumes."""


@dataclass(frozen=True)
class Partials:
    """Each tile's share of the projections, between the forward pass and the sum."""

    store: Store
    name: str

    def key(self, tile: int, batch: slice) -> str:
        return f"{self.name}/{batch.start}/{tile}"

    def delete(self) -> None:
        self.store.delete(self.name)


@dataclass(frozen=True, eq=False)
class Band:
    """For weights that are zero but for a few neighbouring volumes in each view."""

    firsts: NDArray[np.int64]
    """The volume that each view's first weight belongs to."""
    volumes: int
    """K."""


@dataclass(frozen=True, eq=False)
class Operator:
    """``(A Λ)[view] = project(Σ_k weights[view, k] Λ_k)``, carried by ``motion`` if there is one."""

    rays: Rays
    weights: Doubles
    """``(views, K)``, or with a ``band``, ``(views, its width)``."""
    tiles: Grid
    blocks: Grid
    """Over ``(view, row, column)``, in whole rows."""
    batch: int
    """Views in one kernel call: a multiple of those in a block."""
    device: str = "cpu"
    motion: Deformation | None = None
    phases: Doubles | None = None
    """Of each view, for the motion."""
    band: Band | None = None
    window: int | None = None
    """With a band, time is tiled too: a task holds this many volumes of a tile. By default, all."""
    stacks: SliceStacks | None = None
    """With these, the Fourier route is taken. Frames are still stored and denoised in ``tiles``."""

    def by_fourier_route(self, stacks: SliceStacks) -> "Operator":
        return replace(self, stacks=stacks, blocks=stacks.blocks, batch=stacks.batch)

    def with_weights(self, weights: Doubles, band: Band | None = None) -> "Operator":
        return replace(self, weights=weights, band=band)

    @property
    def backend(self) -> Backend:
        if (gpu := own_gpu()) is None:
            return self._fourier if self.stacks else backend(self.device)
        from redpsm3d_kernels.cuda.resident import ResidentBackend, ResidentFourierBackend

        return ResidentFourierBackend(gpu, self._fourier.length) if self.stacks else ResidentBackend(gpu)

    @cached_property
    def _fourier(self) -> "FourierBackend":
        return fourier_backend(self.rays, self.tiles.shape)

    @cached_property
    def reach(self) -> Doubles:
        if self.stacks:
            return whole_rows(self.rays)
        return np.zeros(3) if self.motion is None else self.motion.reach(self.tiles.shape)

    @cached_property
    def motion_weights(self) -> Floats:
        assert self.motion is not None and self.phases is not None
        return self.motion.weights(self.phases).astype(np.float32)

    def layout(self, channels: int) -> Layout:
        window = min(self.window or channels, channels) if self.band else channels
        return (channels, *self.tiles.shape), (window, *self.tiles.box)

    def task_layout(self, channels: int) -> Layout:
        """The ``layout`` of volumes that a backprojection writes."""
        if self.stacks is None:
            return self.layout(channels)
        window = min(self.stacks.volumes, channels) if self.band else channels
        return (channels, *self.tiles.shape), (window, self.stacks.slices, *self.tiles.shape[1:])

    @cached_property
    def chunks(self) -> Grid:
        """Over ``(k, z, y, x)``: the tasks."""
        return Grid(*self.task_layout(self.band.volumes if self.band else self.weights.shape[1]))

    def volumes_of(self, views: Any) -> slice:
        """The range of volumes that these views see."""
        if self.band is None:
            return slice(0, self.weights.shape[1])
        firsts = self.band.firsts[views]
        return slice(int(firsts.min()), int(firsts.max()) + self.weights.shape[1])

    def sees(self, views: slice, volumes: slice) -> NDArray[np.bool_]:
        """Which of these views see any of these volumes."""
        if self.band is None:
            return np.ones(views.stop - views.start, bool)
        firsts = self.band.firsts[views]
        return (firsts < volumes.stop) & (firsts + self.weights.shape[1] > volumes.start)

    def weights_of(self, views: NDArray[np.int64], volumes: slice) -> Doubles:
        """``(views, volumes)``, written out."""
        if self.band is None:
            return self.weights[views]
        places = np.arange(volumes.start, volumes.stop) - self.band.firsts[views, None]
        padded = np.pad(self.weights[views], ((0, 0), (0, 1)))
        return np.take_along_axis(padded, places.clip(-1, self.weights.shape[1]), axis=1)

    def batch_of(self, view: int) -> slice:
        start = view // self.batch * self.batch
        return slice(start, min(start + self.batch, len(self.weights)))

    def tile(self, index: int) -> "TileOperator":
        """A on one of the ``chunks``."""
        chunk, lasting = self.chunks[index], own_gpu() and self.motion is None
        return TileOperator(
            self, index, chunk[0], chunk[1:], self._kept.setdefault(index, {}) if lasting else {}
        )

    @cached_property
    def _kept(self) -> dict[int, dict[str, Any]]:
        """Each tile's windows. A GPU has few tiles, and would wait while they are found again."""
        return {}

    def sum_block(self, partials: Partials, block: int) -> Floats:
        """Add up the tiles' shares of one block, always in the same order."""
        region = self.blocks[block]
        batch = self.batch_of(region[0].start)
        total = here().zeros(*shape_of(region))
        for tile, windows in self._chunks_reaching(batch, region[1]):
            shape = (len(windows.places), *windows.shape)
            own = slice(*np.searchsorted(windows.places[:, 0], (region[0].start, region[0].stop)).tolist())
            images = fetched(partials.store.get(partials.key(tile, batch), shape, np.float32)[own])
            here().paste(total, corner_of(region)[:2], windows.places[own], images)
        return total

    def sum_by_view(self, parts: Iterable[Doubles]) -> Doubles:
        """Add up values that each block has for each of its views."""
        total: Any = None
        for region, part in zip(self.blocks, parts, strict=True):
            total = np.zeros((self.blocks.shape[0], *part.shape[1:])) if total is None else total
            total[region[0]] += part
        return total

    def _tiles_near(self, grid: Grid, batch: slice, rows: slice) -> NDArray[np.int64]:
        """Stacks are many and their batches long, so most are ruled out by their height alone."""
        if self.stacks is None or self.rays.layout == "planar":
            return np.arange(len(grid))
        step, middle = self.rays.matrices[batch, 0, ::3].T
        spare = len(self.rays.softening[0])
        heights = (np.array([[rows.start - spare], [rows.stop + spare]]) - middle) / step + 0.5
        first, last = (int(height // grid.box[0]) for height in (heights.min(), heights.max()))
        return np.arange(max(first, 0), min(last + 1, len(grid)))

    def _chunks_reaching(self, batch: slice, rows: slice) -> Iterator[tuple[int, Windows]]:
        volumes, window = self.volumes_of(batch), self.chunks.box[0]
        grid = Grid(self.chunks.shape[1:], self.chunks.box[1:])
        seen = {
            at * len(grid): self.sees(batch, slice(at * window, (at + 1) * window))
            for at in range(volumes.start // window, -(-volumes.stop // window))
        }
        step, near = max(_BOUNDS_AT_ONCE // self.batch, 1), self._tiles_near(grid, batch, rows)
        for start in range(0, len(near), step):
            tiles = near[start : start + step]
            low = np.column_stack(np.unravel_index(tiles, grid.counts)) * np.array(grid.box, float)
            first, last = self.rays.bounds(low, np.minimum(low + grid.box, grid.shape), self.reach, batch)
            for i in np.flatnonzero(((first[..., 0] < rows.stop) & (last[..., 0] > rows.start)).any(axis=1)):
                for offset, views in seen.items():
                    if windows := self.rays.windows(first[i], last[i], batch, views):
                        yield offset + int(tiles[i]), windows


@dataclass(frozen=True, eq=False)
class TileOperator:
    """A on some volumes of one tile, which are ``(k, z, y, x)`` on the operator's device."""

    operator: Operator
    index: int
    volumes: slice
    region: Region
    kept: dict[str, Any] = field(default_factory=dict, repr=False)
    """What a copy with other weights shares. On Python 3.11 a ``cached_property`` would make all threads wait."""

    @property
    def _batches(self) -> list[tuple[slice, Windows]]:
        if "batches" not in self.kept:
            self.kept["batches"] = self._find_batches()
        return list(self.kept["batches"])

    def _find_batches(self) -> list[tuple[slice, Windows]]:
        op = self.operator
        seen = op.sees(slice(0, len(op.weights)), self.volumes)
        batches = [op.batch_of(int(at) * op.batch) for at in np.unique(np.flatnonzero(seen) // op.batch)]
        found = [(batch, op.rays.windows_of(self.region, op.reach, batch, seen[batch])) for batch in batches]
        return [(batch, windows) for batch, windows in found if windows]

    @property
    def _field(self) -> DeviceArray:
        op = self.operator
        assert op.motion is not None
        if "field" not in self.kept:
            self.kept["field"] = op.backend.expand(*op.motion.factors(op.tiles.shape, self.region))
        return self.kept["field"]

    def _calls(self, windows: Windows) -> Iterator[tuple[Region, Views, Any]]:
        """Each with the part of the tile that it needs."""
        op, seen = self.operator, windows.places[:, 0]
        warp = op.motion and Warp(self._field, op.motion_weights[seen], op.motion.swelling)
        needed = overlap((op.volumes_of(seen),), (self.volumes,))
        part, weights = within(needed, (self.volumes,)), op.weights_of(seen, needed[0])
        return ((part, views, warp) for views in op.rays.local(self.region, windows, weights))

    def _cut(self, projections: ChunkedArray, batch: slice, windows: Windows) -> Floats:
        tops = windows.places[:, 1]
        rows = slice(int(tops.min()), int(tops.max()) + windows.shape[0])
        images = here().empty(len(tops), *windows.shape)
        for held, block in projections.pieces((batch, rows, slice(0, projections.shape[2]))):
            here().cut(block, corner_of(held)[:2], windows.places, images)
        return self._softened(images)

    def _softened(self, images: Floats) -> Floats:
        down, across = self.operator.rays.softening
        if len(down) > 1 or len(across) > 1:
            here().soften(images, down, across)
        return images

    def zeros(self) -> DeviceArray:
        return self.operator.backend.zeros(shape_of((self.volumes, *self.region)))

    def forward(self, tile: DeviceArray, partials: Partials) -> None:
        project = self.operator.backend.forward
        for batch, windows in self._batches:
            shares = (
                project(tile[part], views, windows.shape, warp) for part, views, warp in self._calls(windows)
            )
            images = here().contiguous(next(shares))
            for share in shares:
                images += share
            partials.store.put(partials.key(self.index, batch), kept(self._softened(images)))

    def back(self, tile: DeviceArray, projections: ChunkedArray) -> DeviceArray:
        """Add the adjoint of ``forward`` to ``tile``, and return it."""
        for batch, windows in self._batches:
            images = self._cut(projections, batch, windows)
            for part, views, warp in self._calls(windows):
                self.operator.backend.back(tile[part], views, images, warp)
        return tile

    def gradient(self, tile: DeviceArray, projections: ChunkedArray) -> tuple[Floats, Doubles, float]:
        """The gradient of ``⟨A tile, projections⟩`` by the tile, the motion's coefficients and its swelling."""
        op, device = self.operator, backend(self.operator.device)
        assert op.motion is not None
        by_tile, by_field, by_swelling = self.zeros(), device.zeros(self._field.shape), 0.0
        for batch, windows in self._batches:
            images = self._cut(projections, batch, windows)
            for _, views, warp in self._calls(windows):
                by_swelling += device.gradient(tile, views, images, warp, by_tile, by_field)
        by_knots = op.motion.to_knots(op.tiles.shape, self.region, device.download(by_field))
        return device.download(by_tile), by_knots, by_swelling
