"""One slab from the scan to its last iteration, a window of time after another. Each is written to the result once."""

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.memory import recycling
from redpsm3d_kernels.placement import working_on
from redpsm3d_kernels.protocol import Doubles, Floats

from ..projector.operator import Operator
from ..runtime.scheduling import GpuRunner, local_threads
from ..solver.admm import iterate
from ..solver.model import LocalModel
from ..solver.pieces import FADE, Piece, Pieces
from ..solver.problem import Problem
from ..solver.start import local_start
from ..solver.workspace import Workspace
from ..storage.arrays import ChunkedArray
from ..storage.tiling import Grid, Region, shape_of, split, whole, within
from .planning import Plan

_PIXELS_AT_ONCE = 1 << 20
_WHOLE_WORKER = threading.Lock()
"""Dask may hand a lost worker's slab to one that has no room for two."""


@dataclass(frozen=True)
class Seat:
    """Where a slab that is one task runs."""

    has_gpu: bool
    is_local: bool
    """In the job's own process, which sees all GPUs. A worker sees one."""


@dataclass(frozen=True)
class Outcome:
    """The share of some pieces in what the whole job reports."""

    views: Doubles
    """Two rows: the squared misfit of each view of the scan, and its sum of squares."""
    history: Doubles
    """For each iteration: the squared misfit, objective and Lagrangian, and the squares of the two residuals."""

    @classmethod
    def total(cls, outcomes: Sequence["Outcome"]) -> "Outcome":
        """A piece that stopped early repeats its last iteration."""
        longest = max(len(outcome.history) for outcome in outcomes)
        histories = [np.pad(o.history, ((0, longest - len(o.history)), (0, 0)), "edge") for o in outcomes]
        return cls(np.sum([outcome.views for outcome in outcomes], axis=0), np.sum(histories, axis=0))


def _cut(grid: Grid, shape: tuple[int, ...]) -> Grid:
    return Grid(shape, tuple(map(min, grid.box, shape)))


def _read(
    scan: ChunkedArray, views: NDArray[np.int64], rows: slice, out: ChunkedArray, index: int
) -> Doubles:
    """Copy some views in all their rows, as a file gives those quickest. Return their sums of squares."""
    wanted = views[out.grid[index][0]]
    _, height, columns = out.shape
    values, step = (
        np.empty((len(wanted), height, columns), np.float32),
        max(_PIXELS_AT_ONCE // (height * columns), 1),
    )
    for run in np.split(np.arange(len(wanted)), np.flatnonzero(np.diff(wanted // step)) + 1):
        first, last = int(wanted[run[0]]), int(wanted[run[-1]])
        with working_on(None):
            values[run] = scan.read((slice(first, last + 1), rows, slice(0, columns)))[wanted[run] - first]
    values = here().upload(values)
    out.write(out.grid[index], values)
    return here().dot_by_view(values, values)


@dataclass(frozen=True)
class _Solved:
    piece: Piece
    frames: ChunkedArray
    """Over the piece with its margins."""

    def read(self, region: Region) -> Floats:
        return self.frames.read(within(region, (*self.piece.wide, *whole(self.frames.shape[2:]))))

    def _copy(self, piece: Piece, out: ChunkedArray, index: int) -> None:
        out.write(out.grid[index], here().copy(self.read((*piece.wide, *out.grid[index][2:]))))

    def tail(self, space: Workspace) -> "_Solved":
        """A copy of what the next window fades from."""
        piece = replace(self.piece, wide=(self.piece.fading, self.piece.core[1]))
        shape = (*shape_of(piece.wide), *self.frames.shape[2:])
        kept = space.volumes((shape, (*shape[:2], *self.frames.chunks[2:])))

        space.on_device.map(partial(self._copy, piece, kept), len(kept.grid))
        return _Solved(piece, kept)


def _write(
    solved: _Solved, before: _Solved | None, parts: int, out: ChunkedArray, chunks: list[Region], index: int
) -> None:
    values = np.require(solved.read(chunks[index]), requirements="O")
    if before is not None:
        earlier = before.read((before.piece.fading, *chunks[index][1:]))
        for channel, (frame, old) in enumerate(zip(values, earlier, strict=False)):
            frame += np.float32(1 - (channel // parts + 1) / (FADE + 1)) * (old - frame)
    out.write(chunks[index], values)


@dataclass(frozen=True)
class SlabTask:
    problem: Problem
    """Of the whole scan."""
    pieces: Pieces
    plan: Plan
    """For the largest piece."""
    iterations: int
    tolerance: float
    out: ChunkedArray

    def _operator(self, piece: Piece, model: LocalModel, views: NDArray[np.int64], rows: slice) -> Operator:
        all_of, plan, slices = self.problem.operator, self.plan, piece.wide[1]
        rays = all_of.rays.part(views, rows, slices.start)
        tiles = _cut(plan.tiles, (slices.stop - slices.start, *all_of.tiles.shape[1:]))
        blocks = _cut(plan.blocks, (len(views), *rays.detector_shape))
        return replace(
            all_of.with_weights(model.at_views, model.band),
            rays=rays,
            tiles=tiles,
            blocks=blocks,
            batch=plan.batch,
            window=plan.window,
            slabs=plan.slabs,
            phases=None,
        )

    def _problem(self, piece: Piece, space: Workspace) -> tuple[Problem, NDArray[np.int64], Doubles]:
        """Also the piece's views, and their sums of squares."""
        assert isinstance(self.problem.model, LocalModel)
        views, rows = piece.measured_by(self.problem.operator)
        model = piece.model(self.problem.model, views)
        operator = self._operator(piece, model, views, rows)
        _, height, columns = shape = operator.blocks.shape
        depth = min(max(math.prod(operator.blocks.box) // (height * columns), 1), len(views))
        data = space.projections(replace(operator, blocks=Grid(shape, (depth, height, columns))))
        energy = space.on_device.map(partial(_read, self.problem.data, views, rows, data), len(data.grid))
        problem = replace(self.problem, operator=operator, data=data, model=model, extendable=False)
        if problem.reference is not None:
            problem = replace(problem, reference=replace(problem.reference, first_slice=piece.wide[1].start))
        return problem, views, np.concatenate(energy)

    def _solve(
        self, piece: Piece, space: Workspace, after_iteration: Callable[[], None]
    ) -> tuple[_Solved, Outcome]:
        problem, views, energy = self._problem(piece, space)
        assert problem.operator.band is not None
        firsts = problem.operator.band.firsts + piece.wide[0].start
        own = (piece.core[0].start <= firsts) & (firsts < piece.core[0].stop)
        of_knots, of_rows = np.divide(shape_of(piece.core), shape_of(piece.wide))
        of_all, history = math.prod(shape_of(piece.core)) / math.prod(self.out.shape[:2]), []
        for state, progress in iterate(local_start(), problem, space, self.iterations, self.tolerance):
            space.state.delete(space.generation_name(state.iteration - 1))
            sums = [progress.misfit[own].sum(), progress.objective * of_knots, progress.lagrangian * of_knots]
            residuals = np.square([progress.primal_residual, progress.dual_residual])
            history.append(np.append(np.multiply(sums, of_rows), residuals * of_all))
            after_iteration()
        problem.data.delete()
        by_view = np.zeros((2, len(self.problem.data)))
        by_view[:, views[own]] = np.array([progress.misfit, energy])[:, own] * of_rows
        assert state.spatial is not None
        return _Solved(piece, state.spatial), Outcome(by_view, np.array(history))

    def run(self, slab: int, space: Workspace, after_iteration: Callable[[], None]) -> Outcome:
        outcomes: list[Outcome] = []
        before = None
        with recycling():
            for piece in self.pieces.of_slab(slab):
                own = space.anew()
                solved, outcome = self._solve(piece, own, after_iteration)
                chunks = split((*piece.core, *whole(self.out.shape[2:])), self.out.chunks)
                space.runner.map(
                    partial(_write, solved, before, self.pieces.parts, self.out, chunks), len(chunks)
                )
                if before is not None:
                    before.frames.delete()
                before = solved.tail(own) if piece.fading.start < piece.fading.stop else None
                own.state.delete(own.generation_name(len(outcome.history)))
                outcomes = [Outcome.total([*outcomes, outcome])]
        return outcomes[0]

    def alone(self, first: int, seat: Seat, index: int) -> Outcome:
        """Slab ``first + index`` as one task, in its worker's memory or on a GPU of its own."""
        gpus = GpuRunner((index % self.plan.at_once * seat.is_local,)) if seat.has_gpu else None
        fills_worker = not seat.is_local and (seat.has_gpu or self.plan.threads > 1)
        with (
            _WHOLE_WORKER if fills_worker else nullcontext(),
            local_threads(self.plan.threads, False) as runner,
        ):
            return self.run(first + index, Workspace(runner, gpus=gpus), lambda: None)
