"""Where the solver's arrays live, how long, and who runs its tasks."""

import itertools
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from ..projector.operator import Layout, Operator, Partials
from ..runtime.scheduling import Runner
from ..storage.arrays import ChunkedArray
from ..storage.stores import MemoryStore, Store, without_sync
from ..storage.tiling import Grid
from .sums import Sum

GENERATIONS, SCRATCH = "generations", "scratch"

_Temporary = TypeVar("_Temporary", ChunkedArray, Partials)


@dataclass(frozen=True, eq=False)
class Workspace:
    """No name is used twice, so a late copy of a task, even a dead job's, can spoil nothing."""

    runner: Runner
    state: Store = field(default_factory=MemoryStore)
    scratch: Store = field(default_factory=MemoryStore)
    scratch_volumes: Store | None = None
    """By default temporary volumes lie beside the state, which has room."""
    gpus: Runner | None = None
    """If the arrays stay on GPUs. The stores are then in memory."""
    folder: str = GENERATIONS
    """In ``state``, for the generations."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex[:8])
    serial: Iterator[int] = field(default_factory=itertools.count)

    @property
    def on_device(self) -> Runner:
        """For tasks that can work on a GPU's arrays as well. Those of ``runner`` always get the host's."""
        return self.gpus or self.runner

    def anew(self) -> "Workspace":
        """The same places, for another run from its first iteration."""
        return Workspace(self.runner, self.state, self.scratch, self.scratch_volumes, self.gpus, self.folder)

    def on_host(self) -> "Workspace":
        return replace(self, gpus=None)

    def _scratch_name(self) -> str:
        return f"{SCRATCH}/{self.token}-{next(self.serial)}"

    def generation_name(self, iteration: int) -> str:
        return f"{self.folder}/{iteration}-{self.token}"

    def partials(self) -> Partials:
        return Partials(self.scratch, self._scratch_name())

    def projections(self, operator: Operator) -> ChunkedArray:
        return self.rows(operator.blocks.shape, operator.blocks.box)

    def rows(self, shape: tuple[int, ...], box: tuple[int, ...]) -> ChunkedArray:
        """For projections, or for their weights."""
        return ChunkedArray(self.scratch, self._scratch_name(), shape, tuple(map(min, box, shape)))

    def volumes(self, layout: Layout) -> ChunkedArray:
        return ChunkedArray(self.scratch_volumes or without_sync(self.state), self._scratch_name(), *layout)

    def copied(self, projections: ChunkedArray, blocks: Grid) -> ChunkedArray:
        """The same projections, or their weights, in other ``blocks``."""
        copy = self.rows(projections.shape, blocks.box)
        self.write(projections, copy)
        return copy

    def write(self, source: Sum | ChunkedArray, out: ChunkedArray) -> None:
        self.on_device.map(partial(_write, source, out), len(out.grid))

    @contextmanager
    def scope(self) -> Iterator["Scratch"]:
        """Arrays that are deleted on leaving. After an error, that is left to whoever tidies the store."""
        scratch = Scratch(self)
        yield scratch
        scratch.keep()


def _write(source: Sum | ChunkedArray, out: ChunkedArray, index: int) -> None:
    out.write(out.grid[index], source.read(out.grid[index]))


@dataclass
class Scratch:
    """Makes temporary arrays, and remembers them."""

    space: Workspace
    _alive: list[ChunkedArray | Partials] = field(default_factory=list)

    def _own(self, array: _Temporary) -> _Temporary:
        self._alive.append(array)
        return array

    def partials(self) -> Partials:
        return self._own(self.space.partials())

    def projections(self, operator: Operator) -> ChunkedArray:
        return self._own(self.space.projections(operator))

    def volumes(self, layout: Layout) -> ChunkedArray:
        return self._own(self.space.volumes(layout))

    def keep(self, *needed: ChunkedArray | None) -> None:
        """Delete now all that were made here but these."""
        spent = [array for array in self._alive if array not in needed]
        self._alive = [array for array in self._alive if array in needed]
        for array in spent:
            array.delete()
