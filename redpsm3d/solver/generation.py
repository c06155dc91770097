"""The arrays that one iteration leaves behind, and which of them stands for which of Λ, f and γ."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from redpsm3d_kernels.protocol import Doubles

from ..storage.arrays import ChunkedArray, write_group, write_table
from ..storage.stores import Store
from .model import GlobalModel
from .paths import Paths
from .problem import Problem, State
from .sums import Sum
from .workspace import Scratch, Workspace


@dataclass(frozen=True)
class Generation:
    problem: Problem
    iteration: int
    rank: int
    name: str
    scratch: Scratch
    """For what does not outlast the iteration."""

    @property
    def _store(self) -> Store:
        return self.scratch.space.state

    def _volumes(self, name: str, channels: int, backprojected: bool = False) -> ChunkedArray:
        operator = self.problem.operator
        layout = operator.task_layout(channels) if backprojected else operator.layout(channels)
        return ChunkedArray(self._store, f"{self.name}/{name}", *layout).declare("k", "z", "y", "x")

    @cached_property
    def _spatial(self) -> ChunkedArray:
        return self._volumes("spatial", self.rank, not self.problem.answer_is_denoised)

    def warm_start(self) -> ChunkedArray:
        blocks = self.problem.operator.blocks
        array = ChunkedArray(self._store, f"{self.name}/warm_start", blocks.shape, blocks.box)
        return array.declare("view", "row", "column")

    def fitted(self) -> ChunkedArray:
        """For the data step's Λ, which is kept only if it is the answer."""
        if self.problem.answer_is_denoised:
            return self.scratch.volumes(self.problem.operator.task_layout(self.rank))
        return self._spatial

    def frames(self, temporal: Doubles, are_answer: bool) -> ChunkedArray:
        """For f. Where it equals the answer's Λ, it is stored once."""
        if are_answer and _frames_equal_answer(self.problem, temporal):
            return self._spatial
        return self._volumes("frames", self.problem.model.channels)

    def dual(self) -> ChunkedArray:
        return self._volumes("dual", self.problem.model.channels)

    def paths(self) -> Paths:
        lattice = self.problem.lattice
        return Paths(
            lattice,
            ChunkedArray(self._store, f"{self.name}/paths", *lattice.layout).declare("k", "z", "y", "x"),
        )

    def keep_unrest(self, cells: Doubles) -> None:
        write_table(self._store, f"{self.name}/unrest", cells)

    def answer_from(self, frames: ChunkedArray, temporal: Doubles) -> None:
        """Store the Λ that best fits denoised frames, where that is the answer and is not stored yet."""
        if self.problem.answer_is_denoised and frames is not self._spatial:
            spatial = Sum.of(frames).times(self.problem.model.to_spatial(temporal))
            self.scratch.space.write(spatial, self._spatial)

    def state(self, temporal: Doubles) -> State:
        return stored_state(self._store, self.name, self.iteration, temporal, self.problem)


@contextmanager
def next_generation(state: State, problem: Problem, space: Workspace) -> Iterator[Generation]:
    name = space.generation_name(state.iteration + 1)
    write_group(space.state, name)
    with space.scope() as scratch:
        yield Generation(problem, state.iteration + 1, problem.model.rank(state.temporal), name, scratch)


def _frames_equal_answer(problem: Problem, temporal: Doubles) -> bool:
    return problem.answer_is_denoised and problem.model.stores_frames_as_spatial(temporal)


def stored_state(store: Store, generation: str, iteration: int, temporal: Doubles, problem: Problem) -> State:
    """The state that an iteration left in a generation."""

    def array(name: str) -> ChunkedArray:
        return ChunkedArray.open(store, f"{generation}/{name}")

    spatial, has_prior = array("spatial"), problem.prior is not None
    if has_prior and (not _frames_equal_answer(problem, temporal) or "frames" in store.names(generation)):
        frames = Sum.of(array("frames"))
    else:
        frames = Sum.of(spatial).times(problem.model.embedding(temporal))
    dual = Sum.of(array("dual")) if has_prior else Sum()
    warm_start = array("warm_start") if isinstance(problem.model, GlobalModel) else None
    unrest = array("unrest") if "unrest" in store.names(generation) else None
    paths = Paths(problem.lattice, array("paths")) if "paths" in store.names(generation) else None
    return State(iteration, temporal, frames, dual, spatial, warm_start, unrest, paths)
