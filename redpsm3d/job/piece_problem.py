"""A piece's own problem, with a copy of its views and rows of the scan."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.placement import working_on
from redpsm3d_kernels.protocol import Doubles

from ..scans.fingerprints import row_prints
from ..scans.weights import spanned_by
from ..solver.data_term import DataTerm
from ..solver.local.pieces import Piece
from ..solver.local.steps import LocalProblem
from ..solver.workspace import Workspace
from ..storage.arrays import ChunkedArray
from ..storage.tiling import Grid
from .partition import Partition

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
    energy = data.energy[views] * blocks.shape[1] / data.projections.shape[1]
    return replace(
        data, projections=projections, weights=weights, coverage=data.coverage[views], energy=energy
    ), prints


def problem_of(
    piece: Piece, all_of: LocalProblem, plan: Partition, space: Workspace
) -> tuple[LocalProblem, NDArray[np.int64], Doubles]:
    """With the ``Share.places`` of its views, and the prints of its own."""
    views, slices = piece.views(all_of.operator), piece.wide[1]
    model, rays = piece.model(all_of.model, views), all_of.operator.rays.part(views, piece.rows, slices.start)
    operator = replace(
        all_of.operator.with_weights(model.at_views, model.band),
        rays=rays,
        tiles=_cut(plan.tiles, (slices.stop - slices.start, *all_of.operator.tiles.shape[1:])),
        blocks=_cut(plan.blocks, (len(views), *rays.detector_shape)),
        batch=plan.batch,
        window=plan.window,
        stacks=plan.stacks,
        phases=None,
    )
    firsts = all_of.model.band.firsts[views]
    own = (piece.core[0].start <= firsts) & (firsts < piece.core[0].stop)
    data, prints = _part_of(all_of.data, views, own, piece.rows, operator.blocks, space)
    reference = all_of.reference and replace(all_of.reference, corner=(slices.start, 0, 0))
    problem = replace(
        all_of, operator=operator, data=data, model=model, extendable=False, reference=reference
    )
    return problem, np.where(own, views, -1), prints
