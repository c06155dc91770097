"""One slab from the scan to its last iteration, a window of time after another. Each is written to the result once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.memory import recycling
from redpsm3d_kernels.placement import working_on
from redpsm3d_kernels.protocol import Doubles, Floats

from ..model.temporal import IDENTITY
from ..projector.operator import Operator
from ..runtime.scheduling import GpuRunner, local_threads
from ..scans.fingerprints import changed_meanwhile, row_prints, rows_agree
from ..scans.weights import spanned_by
from ..solver.data_term import DataTerm, squared_norms
from ..solver.local.model import LocalModel
from ..solver.local.pieces import FADE, Piece, Pieces
from ..solver.local.steps import LocalProblem
from ..solver.problem import State
from ..solver.workspace import Workspace
from ..storage.arrays import ChunkedArray
from ..storage.tiling import Grid, Region, shape_of, split, whole, within
from .commits import Outcome, Share, solve_piece
from .planning import Plan

_PIXELS_AT_ONCE = 1 << 20


def _cut(grid: Grid, shape: tuple[int, ...]) -> Grid:
    return Grid(shape, tuple(map(min, grid.box, shape)))


def _read(
    source: ChunkedArray,
    views: NDArray[np.int64],
    own: NDArray[np.bool_],
    rows: slice,
    out: ChunkedArray,
    index: int,
) -> Doubles:
    """Copy some views in all their rows, as a file gives those quickest. Return the prints of the piece's ``own``."""
    wanted, (_, height, columns) = views[out.grid[index][0]] % len(source), out.shape
    values, step = (
        np.empty((len(wanted), height, columns), np.float32),
        max(_PIXELS_AT_ONCE // (height * columns), 1),
    )
    for run in np.split(np.arange(len(wanted)), np.flatnonzero(np.diff(wanted // step)) + 1):
        first, last = int(wanted[run[0]]), int(wanted[run[-1]])
        with working_on(None):
            held = source.read(spanned_by(source.shape, (slice(first, last + 1), rows, slice(0, columns))))
        values[run] = held[wanted[run] - first]
    out.write(out.grid[index], here().upload(values))
    counts = own[out.grid[index][0]]
    return row_prints(values[counts], wanted[counts])


def _energy(data: DataTerm, index: int) -> Doubles:
    region = data.projections.grid[index]
    return squared_norms(data.projections.read(region), data.weights_in(region))


def _part_of(
    data: DataTerm,
    views: NDArray[np.int64],
    own: NDArray[np.bool_],
    rows: slice,
    blocks: Grid,
    space: Workspace,
) -> tuple[DataTerm, Doubles]:
    """A copy of these ``views`` and ``rows``, which the ``blocks`` cover; and the prints of the ``own`` views."""
    depth = max(math.prod(blocks.box) // math.prod(blocks.shape[1:]), 1)

    def copied(source: ChunkedArray, own: NDArray[np.bool_]) -> tuple[ChunkedArray, Doubles]:
        out = space.rows(tuple(map(min, source.shape, blocks.shape)), (depth, *blocks.shape[1:]))
        prints = space.on_device.map(partial(_read, source, views, own, rows, out), len(out.grid))
        return out, np.sum(prints, axis=0)

    (projections, prints), weights = (
        copied(data.projections, own),
        data.weights and copied(data.weights, own & False)[0],
    )
    part = replace(data, projections=projections, weights=weights, coverage=data.coverage[views])
    energy = space.on_device.map(partial(_energy, part), len(projections.grid))
    return replace(part, energy=np.concatenate(energy)), prints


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
    problem: LocalProblem
    """Of the whole scan."""
    pieces: Pieces
    plan: Plan
    iterations: int
    tolerance: float
    out: ChunkedArray
    prints: Doubles
    """The survey's. A slab may be read days later."""

    def _operator(self, piece: Piece, model: LocalModel, views: NDArray[np.int64], rows: slice) -> Operator:
        all_of, plan, slices = self.problem.operator, self.plan.solving, piece.wide[1]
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
            stacks=plan.stacks,
            phases=None,
        )

    def _problem(self, piece: Piece, space: Workspace) -> tuple[LocalProblem, Share, Doubles]:
        all_of = self.problem
        views, rows = piece.measured_by(all_of.operator)
        model = piece.model(all_of.model, views)
        operator = self._operator(piece, model, views, rows)
        firsts, core = all_of.model.band.firsts[views], shape_of(piece.core)
        own = (piece.core[0].start <= firsts) & (firsts < piece.core[0].stop)
        data, prints = _part_of(all_of.data, views, own, rows, operator.blocks, space)
        reference = all_of.reference and replace(all_of.reference, first_slice=piece.wide[1].start)
        problem = replace(
            all_of, operator=operator, data=data, model=model, extendable=False, reference=reference
        )
        shares = (*np.divide(core, shape_of(piece.wide)), math.prod(core) / math.prod(self.out.shape[:2]))
        return problem, Share(np.where(own, views, -1), len(all_of.data.energy), *shares), prints

    def _solve(
        self, piece: Piece, space: Workspace, after_iteration: Callable[[], None]
    ) -> tuple[_Solved, Outcome, Doubles]:
        problem, share, prints = self._problem(piece, space)
        for state, outcome in solve_piece(
            problem, State(0, IDENTITY), space, self.iterations, self.tolerance, share
        ):
            space.state.delete(space.generation_name(state.iteration - 1))
            solved = _Solved(piece, state.arrays["spatial"]), outcome, prints
            after_iteration()
        problem.data.delete()
        return solved

    def run(self, slab: int, space: Workspace, after_iteration: Callable[[], None]) -> Outcome:
        outcomes: list[Outcome] = []
        before, prints = None, []
        with recycling():
            for piece in self.pieces.of_slab(slab):
                own = space.anew()
                solved, outcome, printed = self._solve(piece, own, after_iteration)
                prints.append(printed)
                chunks = split((*piece.core, *whole(self.out.shape[2:])), self.out.chunks)
                space.runner.map(
                    partial(_write, solved, before, self.pieces.parts, self.out, chunks), len(chunks)
                )
                if before is not None:
                    before.frames.delete()
                before = solved.tail(own) if piece.fading.start < piece.fading.stop else None
                own.state.delete(own.generation_name(len(outcome.history)))
                outcomes = [Outcome.total([*outcomes, outcome])]
        rows = piece.measured_by(self.problem.operator)[1]
        if not rows_agree(np.sum(prints, axis=0), self.prints[:, rows]):
            raise changed_meanwhile()
        return outcomes[0]

    def alone(self, slabs: list[int], is_local: bool, index: int) -> Outcome:
        """Slab ``slabs[index]`` as one task, in its worker's memory or on a GPU of its own.

        A task that ``is_local`` runs in the job's own process, which sees all GPUs. A worker sees one.
        """
        gpus = GpuRunner((index % self.plan.at_once * is_local,)) if self.plan.on_gpus else None
        with local_threads(self.plan.threads, False) as runner:
            return self.run(slabs[index], Workspace(runner, gpus=gpus), lambda: None)
