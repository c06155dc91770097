"""Finding where matter moves, once, a third of the way through the iterations. The prior then follows it."""

from dataclasses import dataclass, replace

import numpy as np

from redpsm3d_kernels.protocol import Doubles, Floats

from ..model.motion.registration import Read, mesh_of
from ..model.motion.tracing import trace
from ..priors.resting import CELL
from ..storage.tiling import Region, shape_of
from .filtered_step import FilteredStep
from .generation import Generation
from .model import LocalModel
from .moving_blocks import blocks_to_trace
from .paths import Paths
from .problem import Problem, State
from .schedule import LocalSchedule
from .sums import Sum
from .workspace import Scratch

UNBIASED_STEPS = 3
_ERROR = 0.21  # of a denoised frame, over the first σ
_FOLLOWED = 0.25  # the mean weight at which a cell no longer rests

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


@dataclass(frozen=True)
class Tracing:
    paths: Paths
    denoised: Sum
    unbiased: Sum
    error: float
    wanted: list[bool]

    def _reader(self, source: Sum, first: int) -> Read:
        def read(index: int, region: Region) -> Floats:
            return source.read((slice(first + index, first + index + 1), *region))[0] / np.float32(self.error)

        return read

    def __call__(self, index: int) -> _Marked | None:
        """Also return the mean weight in the cells that the block touches."""
        lattice = self.paths.lattice
        if not self.wanted[index]:
            self.paths.write(index, None)
            return None
        window, box = lattice.blocks[index][0], lattice.box(index)
        frames = lattice.frames(window)
        readers = (self._reader(source, frames.start) for source in (self.denoised, self.unbiased))
        traced = trace(next(readers), next(readers), lattice.shape, box, frames.stop - frames.start)
        self.paths.write(index, traced)
        place = lattice.cells.span((window, *box))
        cell_of = [
            (nodes // edge).astype(int) - part.start
            for nodes, edge, part in zip(mesh_of(box).places, CELL, place[1:], strict=True)
        ]
        sums, counts = np.zeros((2, *shape_of(place[1:])))
        np.add.at(sums, np.ix_(*cell_of), traced[:, 3].mean(axis=0))
        np.add.at(counts, np.ix_(*cell_of), 1)
        return place, sums / np.maximum(counts, 1)


def with_paths(problem: Problem, state: State, out: Generation) -> State:
    """The state for this iteration's prior. Paths that are there already are handed on."""
    space = out.scratch.space
    if state.paths is not None:
        space.on_host().write(state.paths.slots, out.paths().slots)
    if not (problem.prior and problem.prior.follows):
        return state
    assert isinstance(problem.schedule, LocalSchedule)
    if state.iteration != int(problem.schedule.iterations / problem.schedule.haste / 3):
        return state
    unrest = None if state.unrest is None else np.array(state.unrest.read())
    if (error := _ERROR * problem.schedule.at(0).sigma) < np.finfo(np.float32).tiny:
        return state
    if not any(wanted := blocks_to_trace(problem.lattice, unrest, state.frames, error, space.runner)):
        return state
    with space.scope() as scratch:
        task = Tracing(out.paths(), state.frames, _unbiased(problem, state.frames, scratch), error, wanted)
        marked = space.runner.map(task, len(wanted))
    if unrest is None:
        return replace(state, paths=task.paths)
    for place, weights in filter(None, marked):
        unrest[place] = np.maximum(unrest[place], weights >= _FOLLOWED)
    table = out.scratch.volumes((unrest.shape, unrest.shape))
    table.write(table.grid[0], unrest.astype(np.float32))
    return replace(state, paths=task.paths, unrest=table)
