"""Where the solver's arrays live, and who runs its tasks."""

import itertools
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from redpsm3d_kernels import memory
from redpsm3d_kernels.mixing import mix
from redpsm3d_kernels.protocol import Doubles, Floats

from ..projector.operator import Operator, Partials
from ..runtime.scheduling import Runner
from ..storage.arrays import ChunkedArray, write_group
from ..storage.stores import MemoryStore, Store, without_sync
from ..storage.tiling import Region, overlap, shape_of, within

GENERATIONS, SCRATCH = "generations", "scratch"


@dataclass(frozen=True, eq=False)
class Workspace:
    """No name is used twice, so a late copy of a task, even a dead job's, can spoil nothing."""

    runner: Runner
    state: Store = field(default_factory=MemoryStore)
    scratch: Store = field(default_factory=MemoryStore)
    passing: Store | None = None
    """For volumes that last less than an iteration. By default they lie beside the state, which has room."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex[:8])
    serial: Iterator[int] = field(default_factory=itertools.count)

    def _scratch_name(self) -> str:
        return f"{SCRATCH}/{self.token}-{next(self.serial)}"

    def partials(self) -> Partials:
        return Partials(self.scratch, self._scratch_name())

    def projections(self, operator: Operator) -> ChunkedArray:
        return ChunkedArray(self.scratch, self._scratch_name(), operator.blocks.shape, operator.blocks.box)

    def volumes(self, operator: Operator, channels: int) -> ChunkedArray:
        shape, chunks = (channels, *operator.tiles.shape), (channels, *operator.tiles.box)
        return ChunkedArray(self.passing or without_sync(self.state), self._scratch_name(), shape, chunks)

    def copied(self, projections: ChunkedArray, operator: Operator) -> ChunkedArray:
        """The same projections in the blocks of ``operator``."""
        copy = self.projections(operator)
        self.runner.map(partial(_copy, projections, copy), len(copy.grid))
        return copy

    def write(self, volumes: "Sum", out: ChunkedArray) -> None:
        self.runner.map(partial(_write, volumes, out), len(out.grid))

    def like(self, array: ChunkedArray) -> ChunkedArray:
        return replace(array, store=self.passing or without_sync(self.state), name=self._scratch_name())

    def generation(self, iteration: int, operator: Operator) -> "Generation":
        name = f"{GENERATIONS}/{iteration}-{self.token}"
        write_group(self.state, name)
        return Generation(self.state, name, operator)


def _write(volumes: "Sum", out: ChunkedArray, index: int) -> None:
    out.write(out.grid[index], volumes.read(out.grid[index][1:], len(out)))


def _copy(source: ChunkedArray, target: ChunkedArray, index: int) -> None:
    target.write(target.grid[index], source.read(target.grid[index]))


@dataclass(frozen=True)
class Generation:
    """The arrays that one iteration leaves behind."""

    store: Store
    name: str
    operator: Operator

    def volumes(self, name: str, channels: int) -> ChunkedArray:
        shape, chunks = (channels, *self.operator.tiles.shape), (channels, *self.operator.tiles.box)
        return ChunkedArray(self.store, f"{self.name}/{name}", shape, chunks).declare("k", "z", "y", "x")

    def projections(self, name: str) -> ChunkedArray:
        blocks = self.operator.blocks
        return ChunkedArray(self.store, f"{self.name}/{name}", blocks.shape, blocks.box).declare(
            "view", "row", "column"
        )


def read_volumes(array: ChunkedArray, region: Region) -> Floats:
    return array.read((slice(0, len(array)), *region))


def write_volumes(array: ChunkedArray, region: Region, values: Floats) -> None:
    array.write((slice(0, len(array)), *region), values)


def mixed(matrix: Doubles, volumes: Floats) -> Floats:
    """``matrix @ volumes`` along the first axis."""
    out = memory.empty(len(matrix), *volumes.shape[1:])
    mix(matrix, volumes, out, False)
    return out


@dataclass(frozen=True)
class Sum:
    """Volumes ``Σ matrix @ array`` that are formed one region at a time. With no terms they are zero."""

    terms: tuple[tuple[Doubles, ChunkedArray], ...] = ()

    @classmethod
    def of(cls, array: ChunkedArray) -> "Sum":
        return cls(((np.eye(len(array)), array),))

    def times(self, matrix: Doubles) -> "Sum":
        return Sum(tuple((matrix @ own, array) for own, array in self.terms))

    def __add__(self, other: "Sum") -> "Sum":
        return Sum(self.terms + other.terms)

    def __sub__(self, other: "Sum") -> "Sum":
        return self + Sum(tuple((-matrix, array) for matrix, array in other.terms))

    def read(self, region: Region, channels: int) -> Floats:
        """A new array. Only one chunk is open at a time."""
        total = (memory.empty if self.terms else memory.zeros)(channels, *shape_of(region))
        for term, (matrix, array) in enumerate(self.terms):
            for held, chunk in array.pieces((slice(0, len(array)), *region)):
                shared = overlap(held[1:], region)
                mix(matrix, chunk[:, *within(shared, held[1:])], total[:, *within(shared, region)], term > 0)
        return total

    def slabs(self, region: Region, channels: int, parts: list[Region]) -> Iterator[Floats]:
        """``read(region)[:, part]`` for each part, without holding the whole. ``region`` is one tile."""
        chunks = [(matrix, read_volumes(array, region)) for matrix, array in self.terms]
        for part in parts:
            total = (memory.empty if self.terms else memory.zeros)(channels, *shape_of(part))
            for term, (matrix, chunk) in enumerate(chunks):
                mix(matrix, chunk[:, *part], total, term > 0)
            yield total
