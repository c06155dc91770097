"""The operator A, from K basis volumes to all views, one tile or one block of views at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from redpsm3d_kernels import memory
from redpsm3d_kernels.protocol import Backend, DeviceArray, Doubles, Floats, Views, Warp
from redpsm3d_kernels.windows import cut, paste, soften

from ..geometry.rays import Rays, Windows
from ..model.motion.field import Deformation
from ..runtime.devices import backend
from ..storage.arrays import ChunkedArray
from ..storage.stores import Store
from ..storage.tiling import Grid, Region, corner_of, shape_of

_BOUNDS_AT_ONCE = 1 << 16  # tiles × views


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
class Operator:
    """``(A Λ)[view] = project(Σ_k weights[view, k] Λ_k)``, carried by ``motion`` if there is one."""

    rays: Rays
    weights: Doubles
    """``(views, K)``."""
    tiles: Grid
    blocks: Grid
    """Over ``(view, row, column)``, in whole rows."""
    batch: int
    """Views in one kernel call: a multiple of those in a block."""
    device: str = "cpu"
    motion: Deformation | None = None
    phases: Doubles | None = None
    """Of each view, for the motion."""

    def with_weights(self, weights: Doubles) -> "Operator":
        return replace(self, weights=weights)

    @property
    def backend(self) -> Backend:
        return backend(self.device)

    @cached_property
    def reach(self) -> Doubles:
        return np.zeros(3) if self.motion is None else self.motion.reach(self.tiles.shape)

    @cached_property
    def motion_weights(self) -> Floats:
        assert self.motion is not None and self.phases is not None
        return self.motion.weights(self.phases).astype(np.float32)

    def layout(self, channels: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shape and the chunks of a stack of volumes."""
        return (channels, *self.tiles.shape), (channels, *self.tiles.box)

    def batch_of(self, view: int) -> slice:
        start = view // self.batch * self.batch
        return slice(start, min(start + self.batch, len(self.weights)))

    def tile(self, index: int) -> "TileOperator":
        return TileOperator(self, index, self.tiles[index])

    def sum_block(self, partials: Partials, block: int) -> Floats:
        """Add up the tiles' shares of one block, always in the same order."""
        region = self.blocks[block]
        batch = self.batch_of(region[0].start)
        total = memory.zeros(*shape_of(region))
        for tile, windows in self._tiles_reaching(batch, region[1]):
            shape = (len(windows.places), *windows.shape)
            images = partials.store.get(partials.key(tile, batch), shape, np.float32)
            paste(total, corner_of(region)[:2], windows.places, memory.read_only(images))
        return total

    def sum_by_view(self, parts: Iterable[Doubles]) -> Doubles:
        """Add up values that each block has for each of its views."""
        total: Any = None
        for region, part in zip(self.blocks, parts, strict=True):
            total = np.zeros((self.blocks.shape[0], *part.shape[1:])) if total is None else total
            total[region[0]] += part
        return total

    def _tiles_reaching(self, batch: slice, rows: slice) -> Iterator[tuple[int, Windows]]:
        step = max(_BOUNDS_AT_ONCE // self.batch, 1)
        for start in range(0, len(self.tiles), step):
            tiles = np.arange(start, min(start + step, len(self.tiles)))
            low = np.column_stack(np.unravel_index(tiles, self.tiles.counts)) * np.array(
                self.tiles.box, float
            )
            first, last = self.rays.bounds(
                low, np.minimum(low + self.tiles.box, self.tiles.shape), self.reach, batch
            )
            for i in np.flatnonzero(((first[..., 0] < rows.stop) & (last[..., 0] > rows.start)).any(axis=1)):
                if windows := self.rays.windows(first[i], last[i], batch):
                    yield int(tiles[i]), windows


@dataclass(frozen=True, eq=False)
class TileOperator:
    """A on one tile. Tiles are ``(K, z, y, x)`` on the operator's device."""

    operator: Operator
    index: int
    region: Region

    @cached_property
    def _batches(self) -> list[tuple[slice, Windows]]:
        op = self.operator
        batches = [op.batch_of(view) for view in range(0, len(op.weights), op.batch)]
        found = [(batch, op.rays.windows_of(self.region, op.reach, batch)) for batch in batches]
        return [(batch, windows) for batch, windows in found if windows]

    @cached_property
    def _field(self) -> DeviceArray:
        op = self.operator
        assert op.motion is not None
        return op.backend.upload(op.motion.on_voxels(op.tiles.shape, self.region))

    def _calls(self, windows: Windows) -> Iterator[tuple[Views, Any]]:
        op = self.operator
        warp = op.motion and Warp(self._field, op.motion_weights[windows.places[:, 0]], op.motion.swelling)
        return ((views, warp) for views in op.rays.local(self.region, windows, op.weights))

    def _cut(self, projections: ChunkedArray, batch: slice, windows: Windows) -> Floats:
        tops = windows.places[:, 1]
        rows = slice(int(tops.min()), int(tops.max()) + windows.shape[0])
        images = memory.empty(len(tops), *windows.shape)
        for held, block in projections.pieces((batch, rows, slice(0, projections.shape[2]))):
            cut(memory.read_only(block), corner_of(held)[:2], windows.places, images)
        return self._softened(images)

    def _softened(self, images: Floats) -> Floats:
        down, across = self.operator.rays.softening
        if len(down) > 1 or len(across) > 1:
            soften(images, down, across)
        return images

    def zeros(self) -> DeviceArray:
        return self.operator.backend.zeros((self.operator.weights.shape[1], *shape_of(self.region)))

    def forward(self, tile: DeviceArray, partials: Partials) -> None:
        project = self.operator.backend.forward
        for batch, windows in self._batches:
            shares = (project(tile, views, windows.shape, warp) for views, warp in self._calls(windows))
            images = np.ascontiguousarray(next(shares))
            for share in shares:
                images += share
            partials.store.put(partials.key(self.index, batch), self._softened(images))

    def back(self, tile: DeviceArray, projections: ChunkedArray) -> DeviceArray:
        """Add the adjoint of ``forward`` to ``tile``, and return it."""
        for batch, windows in self._batches:
            images = self._cut(projections, batch, windows)
            for views, warp in self._calls(windows):
                self.operator.backend.back(tile, views, images, warp)
        return tile

    def gradient(self, tile: DeviceArray, projections: ChunkedArray) -> tuple[Floats, Doubles, float]:
        """The gradient of ``⟨A tile, projections⟩`` by the tile, the motion's coefficients and its swelling."""
        op, device = self.operator, self.operator.backend
        assert op.motion is not None
        by_tile, by_field, by_swelling = self.zeros(), device.zeros(self._field.shape), 0.0
        for batch, windows in self._batches:
            images = self._cut(projections, batch, windows)
            for views, warp in self._calls(windows):
                by_swelling += device.gradient(tile, views, images, warp, by_tile, by_field)
        by_knots = op.motion.to_knots(op.tiles.shape, self.region, device.download(by_field))
        return device.download(by_tile), by_knots, by_swelling
