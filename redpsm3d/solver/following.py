"""Finding where matter moves, once, a third of the way through the iterations. The prior then follows it."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Doubles, Floats

from ..model.motion.registration import Read, mesh_of
from ..model.motion.tracing import trace
from ..priors.resting import CELL
from ..storage.tiling import Region, hull, shape_of
from .filtered_step import FilteredStep
from .generation import Generation
from .model import LocalModel
from .moving_blocks import blocks_to_trace
from .paths import Lattice, Paths
from .problem import Problem, State
from .schedule import LocalSchedule
from .sums import Sum
from .workspace import Scratch

UNBIASED_STEPS = 3
_ERROR = 0.21  # of a denoised frame, over the first σ
_FOLLOWED = 0.25  # the mean weight at which a cell no longer rests
_GPU_BYTES, _GPU_VOXELS = 1 << 31, 1 << 24  # of the blocks that are traced together; of a frame around them

_Marked = tuple[Region, Doubles]


def _unbiased(problem: Problem, frames: Sum, scratch: Scratch) -> Sum:
    """The frames with all that they leave unexplained of the views: FBP, without its artefacts."""
    assert isinstance(problem.model, LocalModel)
    step = FilteredStep(problem.operator, problem.model.density, 0.0)
    for _ in range(UNBIASED_STEPS):
        with scratch.space.scope() as passing:
            frames = frames + step.towards(problem.data, frames, passing)[0]
            summed = scratch.volumes(problem.operator.layout(problem.model.channels))
            scratch.space.write(frames, summed)
        scratch.keep(summed)
        frames = Sum.of(summed)
    return frames


def batches(lattice: Lattice, wanted: list[bool]) -> list[list[int]]:
    """Blocks that a GPU traces side by side: of one window and shape, and near each other."""
    found: list[list[int]] = []
    filling: dict[tuple[int, ...], tuple[list[int], Region]] = {}
    most = _GPU_BYTES // lattice.tracing_bytes
    for index in np.flatnonzero(wanted).tolist():
        box = lattice.box(index)
        kind = (lattice.blocks[index][0].start, *shape_of(box))
        batch, around = filling.get(kind, ([], box))
        around = hull([around, box])
        if not 0 < len(batch) < most or math.prod(shape_of(around)) > _GPU_VOXELS:
            batch, around = [], box
            found.append(batch)
        batch.append(index)
        filling[kind] = batch, around
    return found


def _at_rest(paths: Paths, blocks: list[int], index: int) -> None:
    paths.write(blocks[index], None)


@dataclass(frozen=True)
class Tracing:
    paths: Paths
    denoised: Sum
    unbiased: Sum
    error: float
    batches: list[list[int]]

    def _reader(self, source: Sum, first: int) -> Read:
        def read(index: int, region: Region) -> Floats:
            return source.read((slice(first + index, first + index + 1), *region))[0] / self.error

        return read

    def __call__(self, index: int) -> list[_Marked]:
        """Trace one of the ``batches``, and store its paths."""
        lattice, blocks = self.paths.lattice, self.batches[index]
        frames, boxes = lattice.frames(lattice.blocks[blocks[0]][0]), list(map(lattice.box, blocks))
        readers = (self._reader(source, frames.start) for source in (self.denoised, self.unbiased))
        traced = trace(next(readers), next(readers), lattice.shape, boxes, frames.stop - frames.start)
        for at, block in enumerate(blocks):
            self.paths.write(block, traced[:, :, at])
        return list(map(self._marked, blocks, here().download(traced[:, 3].mean(axis=0))))

    def _marked(self, block: int, weights: Floats) -> _Marked:
        """The mean of the nodes' ``weights`` in the cells that a block touches."""
        lattice = self.paths.lattice
        window, box = lattice.blocks[block][0], lattice.box(block)
        place = lattice.cells.span((window, *box))
        cell_of = [
            (nodes // edge).astype(int) - part.start
            for nodes, edge, part in zip(mesh_of(box).places, CELL, place[1:], strict=True)
        ]
        sums, counts = np.zeros((2, *shape_of(place[1:])))
        np.add.at(sums, np.ix_(*cell_of), weights)
        np.add.at(counts, np.ix_(*cell_of), 1)
        return place, sums / np.maximum(counts, 1)


def with_paths(problem: Problem, state: State, out: Generation) -> State:
    """The state for this iteration's prior. Paths that are there already are handed on."""
    space = out.scratch.space
    if state.paths is not None:
        space.write(state.paths.slots, out.paths().slots)
    if not (problem.prior and problem.prior.follows):
        return state
    assert isinstance(problem.schedule, LocalSchedule)
    if state.iteration != int(problem.schedule.iterations / problem.schedule.haste / 3):
        return state
    unrest = None if state.unrest is None else np.array(state.unrest.read())
    if (error := float(_ERROR * problem.schedule.at(0).sigma)) < np.finfo(np.float32).tiny:
        return state
    if not any(wanted := blocks_to_trace(problem.lattice, unrest, state.frames, error, space.on_device)):
        return state
    resting = [index for index, moves in enumerate(wanted) if not moves]
    together = batches(problem.lattice, wanted) if space.gpus else np.argwhere(wanted).tolist()
    with space.scope() as scratch:
        task = Tracing(out.paths(), state.frames, _unbiased(problem, state.frames, scratch), error, together)
        marked = space.on_device.map(task, len(together))
    space.on_device.map(partial(_at_rest, task.paths, resting), len(resting))
    if unrest is None:
        return replace(state, paths=task.paths)
    for place, weights in chain.from_iterable(marked):
        unrest[place] = np.maximum(unrest[place], weights >= _FOLLOWED)
    table = out.scratch.volumes((unrest.shape, unrest.shape))
    table.write(table.grid[0], unrest.astype(np.float32))
    return replace(state, paths=task.paths, unrest=table)
