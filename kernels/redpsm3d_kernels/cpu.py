"""The CPU back end: it lays out the arguments and the scratch memory of the Numba kernels."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import columns, points
from .canvas import exchange
from .protocol import MAX_STRETCH, Floats, Views, Warp
from .simd import LANES, aligned_zeros, round_up

_STAGED_BYTES = 384 * 1024  # a staged block should stay in the second-level cache
_MIXED_VOXELS = 8192


def nonzero_ranges(weights: NDArray[Any]) -> NDArray[np.int64]:
    """For each row, the first column that is not zero and the one after the last."""
    used = np.pad(weights != 0, ((0, 0), (0, 1)))
    return np.stack([used.argmax(axis=1), (used * np.arange(1, used.shape[1] + 1)).max(axis=1)], axis=1)


def footprint_bounds(views: Views, shape: tuple[int, ...]) -> tuple[float, float, float]:
    """The largest height and width in pixels of a voxel of the tile, and the smallest ``|∂r/∂z|``."""
    corners = np.array(np.meshgrid(*[(-0.5, n - 0.5) for n in shape], [1.0])).reshape(4, -1)
    mapped = views.matrices @ corners
    depth = mapped[:, 2, None, None]
    centres = mapped[:, :2, None] / depth
    slopes = np.abs(views.matrices[:, :2, :3, None] - centres * views.matrices[:, 2, None, :3, None]) / depth
    return float(slopes[:, 0].max()), float(slopes[:, 1].max()), float(slopes[:, 0, 0].min())


class _Canvas:
    """The detector windows of one call."""

    def __init__(self, views: Views, shape: tuple[int, ...], margin: tuple[int, int], flipped: bool = False):
        self.transposed = views.layout != "planar"
        self.margin, self.shape, self.flipped = margin, shape, flipped
        self.obliquity = np.ascontiguousarray(views.obliquity)
        lines, positions = shape[::-1] if self.transposed else shape
        self.array = aligned_zeros(
            len(views.matrices), lines + 2 * margin[0], round_up(positions + 2 * margin[1])
        )

    def fill(self, windows: Floats) -> None:
        windows = np.require(windows[:, ::-1] if self.flipped else windows, np.float32, ["C", "W"])
        exchange(windows, self.array, self.obliquity, self.margin, self.transposed, True)

    def windows(self) -> Floats:
        windows = np.empty((len(self.array), *self.shape), np.float32)
        exchange(windows, self.array, self.obliquity, self.margin, self.transposed, False)
        return windows[:, ::-1] if self.flipped else windows


class _ColumnSweep:
    def __init__(self, tile: Floats, views: Views, shape: tuple[int, ...]) -> None:
        flipped = bool(views.matrices[0, 0, 0] < 0)
        if flipped:
            mirror = np.array([[-1.0, 0, shape[0]], [0, 1, 0], [0, 0, 1]])
            views = replace(views, matrices=mirror @ views.matrices, obliquity=views.obliquity @ mirror)
        self.tile, self.views = tile, views
        self.tallest, widest, self.shortest = footprint_bounds(views, tile.shape[1:])
        self.canvas = _Canvas(views, shape, (int(widest) + 3, 0), flipped)

    def run(self, adjoint: bool) -> None:
        count, rank = self.views.weights.shape
        depth = round_up(self.tile.shape[1])
        weights = np.pad(self.views.weights, ((0, -count % columns.GROUP), (0, 0)))
        weights = np.ascontiguousarray(weights.reshape(-1, columns.GROUP, rank).transpose(0, 2, 1))
        step = self.tallest if adjoint else 1 / self.shortest
        margin = round_up(int((LANES + 2) * step) + 3 * LANES)
        scratch = (
            aligned_zeros(min(max(_STAGED_BYTES // (4 * LANES * rank * depth), 2), 16), LANES, rank, depth),
            aligned_zeros(columns.GROUP, columns.FOOTPRINT),
            aligned_zeros(columns.GROUP, (self.canvas.array.shape[2] if adjoint else depth) + 2 * margin),
            aligned_zeros(columns.GROUP, depth),
        )
        matrices = self.views.matrices.astype(np.float32)
        ranks = nonzero_ranges(np.abs(weights).sum(axis=2))
        columns.sweep(
            self.tile,
            self.canvas.array,
            self.canvas.margin[0],
            matrices,
            weights,
            ranks,
            scratch,
            margin,
            adjoint,
        )


class _PointSweep:
    def __init__(self, tile: Floats, views: Views, shape: tuple[int, ...], warp: Warp | None) -> None:
        count, voxels, planar = len(views.matrices), tile[0].size, views.layout == "planar"
        tallest, widest, _ = footprint_bounds(views, tile.shape[1:])
        room = views.voxel_scale * (1 if warp is None else MAX_STRETCH)
        margin = (0, int(widest * room) + 6) if planar else (int(widest * room) + 3, int(tallest * room) + 6)
        self.canvas = _Canvas(views, shape, margin)

        values = tile.reshape(-1, voxels)
        field = np.zeros((0, voxels), np.float32) if warp is None else warp.field.reshape(-1, voxels)
        motion = np.zeros((count, 0)) if warp is None else warp.weights
        matrices = views.matrices[:, [1, 0, 2]] if planar else views.matrices
        tables = [
            np.array(t, np.float32, order="C") for t in (matrices.reshape(-1, 12), views.weights, motion)
        ]
        edge = _brick_edge(tile.shape[1:], _STAGED_BYTES // (4 * (3 + len(values) + len(field))), planar)
        vectors = round_up(int(np.prod(edge))) // LANES
        self.staged = [aligned_zeros(vectors, len(array), LANES) for array in (values, field)]
        self.arguments = (
            values,
            field,
            tile.shape[1:],
            edge,
            self.canvas.array,
            margin,
            tuple(tables),
            np.hstack([nonzero_ranges(views.weights), nonzero_ranges(motion)]),
            np.float32(views.voxel_scale),
            np.float32(0 if warp is None else warp.swelling),
            np.empty((vectors, LANES), np.int64),
            (aligned_zeros(vectors, 3, LANES), *self.staged, aligned_zeros(points.BATCH, points.FOOTPRINT)),
            planar,
        )

    def run(self, adjoint: bool) -> None:
        quads = aligned_zeros(LANES + (0 if adjoint else 4 * self.canvas.array[0].size))
        points.sweep(*self.arguments, quads, adjoint)


def _brick_edge(shape: tuple[int, ...], voxels: int, planar: bool) -> tuple[int, ...]:
    """A nearly cubic brick, or a square one in a slice, of at most ``voxels``."""
    edge = [1, *shape[1:]] if planar else list(shape)
    while np.prod(edge) > max(min(voxels, 8192), 16 * LANES):
        longest = int(np.argmax(edge))
        edge[longest] = -(-edge[longest] // 2)
    return tuple(edge)


def _sweep(
    tile: Floats, views: Views, shape: tuple[int, ...], warp: Warp | None
) -> _ColumnSweep | _PointSweep:
    if views.layout == "upright" and warp is None and views.voxel_scale == 1:
        return _ColumnSweep(tile, views, shape)
    return _PointSweep(tile, views, shape, warp)


class CpuBackend:
    """Serial kernels that release the GIL: parallelism comes from running tiles on several threads."""

    def zeros(self, shape: tuple[int, ...]) -> Floats:
        return np.zeros(shape, np.float32)

    def upload(self, array: Floats) -> Floats:
        return np.require(array, np.float32, ["C", "W", "A"])

    def download(self, array: Floats) -> Floats:
        return array

    def add(self, tile: Floats, values: Floats) -> None:
        tile += values

    def mix(self, matrix: Floats, tile: Floats) -> None:
        volumes = tile.reshape(len(tile), -1)
        for start in range(0, volumes.shape[1], _MIXED_VOXELS):
            part = volumes[:, start : start + _MIXED_VOXELS]
            part[:] = matrix @ part if len(tile) > 1 else matrix * part

    def forward(self, tile: Floats, views: Views, shape: tuple[int, int], warp: Warp | None) -> Floats:
        sweep = _sweep(tile, views, shape, warp)
        sweep.run(adjoint=False)
        return sweep.canvas.windows()

    def back(self, tile: Floats, views: Views, windows: Floats, warp: Warp | None) -> None:
        sweep = _sweep(tile, views, windows.shape[1:], warp)
        sweep.canvas.fill(windows)
        sweep.run(adjoint=True)

    def gradient(
        self,
        tile: Floats,
        views: Views,
        windows: Floats,
        warp: Warp,
        tile_gradient: Floats,
        field_gradient: Floats,
    ) -> float:
        sweep = _PointSweep(tile, views, windows.shape[1:], warp)
        sweep.canvas.fill(windows)
        gradients = tuple(array.reshape(-1, tile[0].size) for array in (tile_gradient, field_gradient))
        staged = tuple(aligned_zeros(*array.shape) for array in sweep.staged)
        return float(points.gradient(*sweep.arguments, gradients, staged))
