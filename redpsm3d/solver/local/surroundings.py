"""A region within the slices as a problem of its own: ``g − A f_outside``, in the columns of its shadow.

The matter outside comes from a few quick iterations on the whole slices. FBP would not do: with few views its streaks
fit the projections, so they would pass for matter inside.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.arrays import here

from ...constants import TUNED
from ...model.temporal import IDENTITY
from ...projector.operator import Operator, Partials
from ...storage.arrays import ChunkedArray
from ...storage.tiling import Grid, Region, corner_of, overlap, shape_of, split_volume, within
from ..admm import admm_step
from ..data_term import DataTerm
from ..problem import State
from ..workspace import Workspace
from .steps import LocalProblem

_FEWEST_ITERATIONS = 2


def _draft(problem: LocalProblem, iterations: int, space: Workspace) -> ChunkedArray:
    count = max(math.ceil(iterations / TUNED.region.speedup), _FEWEST_ITERATIONS)
    schedule = replace(problem.schedule, draft=True, speedup=(problem.schedule.iterations / count) ** 0.5)
    problem, state = replace(problem, schedule=schedule, follows=False, reference=None), State(0, IDENTITY)
    for done in range(count):
        state, _ = admm_step(state, problem, space, done + 1 == count)
        space.state.delete(space.generation_name(done))
    return state.arrays["spatial"]


def _project_outside(
    operator: Operator, frames: ChunkedArray, box: Region, out: Partials, index: int
) -> None:
    chunk = operator.chunks[index]
    values, inside = here().copy(frames.read(chunk)), overlap(box, chunk[1:])
    if min(shape_of(inside)) > 0:
        values[:, *within(inside, chunk[1:])] = 0
    operator.tile(index).forward(operator.backend.upload(values), out)


def _cut_out(
    operator: Operator, data: DataTerm, outside: Partials, lefts: NDArray[np.int64], out: DataTerm, index: int
) -> None:
    block, narrow = operator.blocks[index], out.projections.grid[index]
    views = np.arange(block[0].start, block[0].stop)
    places = np.column_stack([views, np.full(len(views), block[1].start), lefts[views]])
    misfit, weights = data.misfit(operator, outside, index), data.weights_in(block)
    for array, values in (
        (out.projections, misfit),
        (out.weights, None if weights is None else 0 * misfit + weights),
    ):
        if array is not None:
            windows = here().empty(*shape_of(narrow))
            here().cut(values, corner_of(block)[:2], places, windows)
            array.write(narrow, windows)


def narrowed(
    problem: LocalProblem, plane: Region, iterations: int, space: Workspace, tasks: int
) -> LocalProblem:
    """The ``problem`` on this part of its slices, in at least so many ``tasks``. Its own data are deleted."""
    operator, data, own = problem.operator, problem.data, space.anew()
    box = (slice(0, operator.tiles.shape[0]), *plane)
    rays, lefts = operator.rays.around(box, operator.tiles.shape)
    shape = (len(lefts), *rays.detector_shape)
    blocks, share = Grid(shape, (*operator.blocks.box[:2], shape[2])), shape[2] / operator.blocks.shape[2]
    arrays = space.rows(shape, blocks.box), data.weights and space.rows(shape, blocks.box)
    inner = replace(data, projections=arrays[0], weights=arrays[1], unit=1.0, energy=data.energy * share)

    frames = _draft(problem, iterations, own)
    with own.scope() as scratch:
        outside = scratch.partials()
        space.on_device.map(partial(_project_outside, operator, frames, box, outside), len(operator.chunks))
        space.on_device.map(partial(_cut_out, operator, data, outside, lefts, inner), len(blocks))
    own.state.delete(frames.name.rpartition("/")[0])
    data.delete()

    tiles = split_volume(shape_of(box), math.prod(operator.tiles.box), tasks, len(lefts))
    reference = problem.reference
    reference = reference and replace(reference, corner=(reference.corner[0], *corner_of(plane)))
    operator = replace(operator, rays=rays, tiles=tiles, blocks=blocks)
    return replace(problem, operator=operator, data=inner, reference=reference)
