"""The CPU back end: it lays out the arguments and the scratch memory of the Numba kernels."""

from dataclasses import replace

import numpy as np

from . import columns, memory, octets, points
from .bricks import Operands
from .canvas import exchange, match_slices
from .mixing import nonzero_ranges
from .protocol import MAX_STRETCH, Floats, Views, Warp
from .separable import separable
from .simd import LANES, round_up

_STAGED_BYTES = 384 * 1024  # a staged block should stay in the second-level cache
_NEGLIGIBLE = 1e-9  # pixels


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

    def __init__(self, views: Views, shape: tuple[int, ...], margin: tuple[int, int]) -> None:
        self.transposed, self.margin, self.shape = views.layout != "planar", margin, shape
        self.obliquity = (views.obliquity @ [[1, 0, 0.5], [0, 1, 0.5], [0, 0, 1]]).astype(
            np.float32, order="C"
        )
        lines, positions = shape[::-1] if self.transposed else shape
        self.array = memory.zeros(
            len(views.matrices), lines + 2 * margin[0], round_up(positions + 2 * margin[1])
        )

    def _exchange(self, windows: Floats, to_canvas: bool) -> Floats:
        band = memory.zeros(LANES, self.shape[1])
        exchange(windows, self.array, band, self.obliquity, self.margin, self.transposed, to_canvas)
        return windows

    def fill(self, windows: Floats) -> None:
        self._exchange(np.require(windows, np.float32, ["C", "W"]), True)

    def windows(self) -> Floats:
        return self._exchange(memory.empty(len(self.array), *self.shape), False)


class _ColumnSweep:
    """Where rays are level, as in parallel beam, rows are matched to slices once a view and not once a column."""

    def __init__(self, tile: Floats, views: Views, shape: tuple[int, ...]) -> None:
        self.tile, self.shape, self.flip = tile, shape, -1 if views.matrices[0, 0, 0] < 0 else 1
        if self.flip < 0:
            mirror = np.array([[-1.0, 0, shape[0]], [0, 1, 0], [0, 0, 1]])
            views = replace(views, matrices=mirror @ views.matrices, obliquity=views.obliquity @ mirror)
        self.views, self.rising, m = views, None, views.matrices
        self.level = not m[:, 2, :3].any() and np.abs(m[:, 0, 1:3]).max() < _NEGLIGIBLE
        self.level &= not views.obliquity[:, :, 0].any()
        if self.level:
            rising = np.column_stack([m[:, 0, 0], m[:, 0, 3] - m[:, 0, 0] / 2]) / m[:, 2, 3:]
            if shape[0] != tile.shape[1] or np.abs(rising - (1, 0)).max() > _NEGLIGIBLE:
                self.rising = rising
            matrices, shape = m.copy(), (tile.shape[1], shape[1])
            matrices[:, 0] = m[:, 2, 3:] * (1, 0, 0, 0.5)
            self.views = replace(views, matrices=matrices)
        self.tallest, widest, self.shortest = footprint_bounds(self.views, tile.shape[1:])
        self.canvas = _Canvas(views, shape, (int(widest) + 3, 0))

    def forward(self) -> Floats:
        self._run(adjoint=False)
        windows = self.canvas.windows()
        if self.rising is not None:
            windows, slices = memory.zeros(len(windows), *self.shape), windows
            match_slices(windows, slices, self.rising, False)
        return windows[:, :: self.flip]

    def back(self, windows: Floats) -> None:
        windows = np.require(windows[:, :: self.flip], np.float32, ["C", "W"])
        if self.rising is not None:
            slices = memory.zeros(len(windows), *self.canvas.shape)
            match_slices(windows, slices, self.rising, True)
            windows = slices
        self.canvas.fill(windows)
        self._run(adjoint=True)

    def _run(self, adjoint: bool) -> None:
        count, rank = self.views.weights.shape
        depth = round_up(self.tile.shape[1])
        weights = np.pad(self.views.weights, ((0, -count % columns.GROUP), (0, 0)))
        weights = np.ascontiguousarray(weights.reshape(-1, columns.GROUP, rank).transpose(0, 2, 1))
        step = self.tallest if adjoint else 1 / self.shortest
        before = round_up(int((LANES + 1) * step) + 2)
        line = before + (self.canvas.array.shape[2] if adjoint else depth) + before + 4 * LANES
        # An odd number of cache lines spreads the staged columns over the cache's sets
        column = rank * depth | LANES
        scratch = (
            memory.zeros(min(max(_STAGED_BYTES // (4 * LANES * column), 2), 16), LANES, column),
            memory.zeros(columns.GROUP, columns.FOOTPRINT),
            memory.zeros(columns.GROUP, line),
            memory.zeros(columns.GROUP, depth),
        )
        columns.sweep(
            self.tile[0, 0, 0],
            tuple(stride // 4 for stride in self.tile.strides[:3]),
            self.tile.shape[1:],
            self.canvas.array,
            self.canvas.margin[0],
            self.views.matrices.astype(np.float32),
            weights,
            nonzero_ranges(np.abs(weights).sum(axis=2)),
            scratch,
            before,
            bool(self.level),
            adjoint,
        )


class _PointSweep:
    def __init__(self, tile: Floats, views: Views, shape: tuple[int, ...], warp: Warp | None) -> None:
        count, voxels, planar = len(views.matrices), tile[0].size, views.layout == "planar"
        tallest, widest, _ = footprint_bounds(views, tile.shape[1:])
        room = views.voxel_scale * (1 if warp is None else MAX_STRETCH)
        margin = (0, int(widest * room) + 6) if planar else (int(widest * room) + 3, int(tallest * room) + 6)
        self.canvas = _Canvas(views, shape, margin)

        self.by_octets = views.layout == "upright" and warp is not None and views.voxel_scale == 1

        self.tile, values = tile, np.ascontiguousarray(tile).reshape(-1, voxels)
        field = (
            np.zeros((0, voxels), np.float32)
            if warp is None
            else np.ascontiguousarray(warp.field).reshape(-1, voxels)
        )
        motion = np.zeros((count, 0)) if warp is None else warp.weights
        matrices = views.matrices[:, [1, 0, 2]] if planar else views.matrices
        tables = [
            np.array(t, np.float32, order="C") for t in (matrices.reshape(-1, 12), views.weights, motion)
        ]
        edge = _brick_edge(tile.shape[1:], _STAGED_BYTES // (4 * (3 + len(values) + len(field))), planar)
        vectors = round_up(int(np.prod(edge))) // LANES
        self.staged = [memory.zeros(vectors, len(array), LANES) for array in (values, field)]
        self.operands = Operands(
            values,
            field,
            tile.shape[1:],
            edge,
            np.empty((vectors, LANES), np.int64),
            (memory.zeros(vectors, 3, LANES), *self.staged, memory.zeros(points.BATCH, points.FOOTPRINT)),
            self.canvas.array,
            margin,
            tuple(tables),
            np.hstack([nonzero_ranges(views.weights), nonzero_ranges(motion)]),
            np.float32(views.voxel_scale),
            np.float32(0 if warp is None else warp.swelling),
            planar,
        )

    def _run(self, adjoint: bool) -> None:
        shapes = octets.scratch_shapes(len(self.operands.field), adjoint)
        mild = octets.Scratch(*(memory.zeros(rows * self.by_octets, length) for rows, length in shapes))
        quads = memory.zeros(LANES + (0 if adjoint else 4 * self.canvas.array[0].size))
        points.sweep(self.operands, quads, mild, adjoint)

    def forward(self) -> Floats:
        self._run(adjoint=False)
        return self.canvas.windows()

    def back(self, windows: Floats) -> None:
        self.canvas.fill(windows)
        self._run(adjoint=True)
        if not self.tile.flags.c_contiguous:
            self.tile[...] = self.operands.tile.reshape(self.tile.shape)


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
        return memory.zeros(*shape)

    def upload(self, array: Floats) -> Floats:
        array = np.require(array, np.float32, ["W", "A"])
        return array if array.strides[-1] == 4 else array.copy()

    def download(self, array: Floats) -> Floats:
        return array

    def expand(self, coefficients: Floats, matrices: list[Floats]) -> Floats:
        field = np.empty((*coefficients.shape[:2], *(stack.shape[1] for stack in matrices)), np.float32)
        for part, own in enumerate(zip(*matrices, strict=True)):
            field[:, part] = separable(coefficients[:, part], list(own))
        return field

    def forward(self, tile: Floats, views: Views, shape: tuple[int, int], warp: Warp | None) -> Floats:
        return _sweep(tile, views, shape, warp).forward()

    def back(self, tile: Floats, views: Views, windows: Floats, warp: Warp | None) -> None:
        _sweep(tile, views, windows.shape[1:], warp).back(windows)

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
        staged = tuple(memory.zeros(*array.shape) for array in sweep.staged)
        return float(points.gradient(sweep.operands, gradients, staged))
