"""The group of arrays that one iteration leaves behind. docs/formats.md lists them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from redpsm3d_kernels.protocol import Doubles

from ..projector.operator import Layout
from ..storage.arrays import ChunkedArray, write_group, write_table
from .workspace import Scratch, Workspace


@dataclass(frozen=True)
class Generation:
    name: str
    scratch: Scratch
    """For what does not outlast the iteration."""

    @property
    def space(self) -> Workspace:
        return self.scratch.space

    def array(self, name: str, layout: Layout, axes: tuple[str, ...] = ("k", "z", "y", "x")) -> ChunkedArray:
        return ChunkedArray(self.space.state, f"{self.name}/{name}", *layout).declare(*axes)

    def write_table(self, name: str, values: Doubles) -> None:
        write_table(self.space.state, f"{self.name}/{name}", values)


@contextmanager
def new_generation(iteration: int, space: Workspace) -> Iterator[Generation]:
    name = space.generation_name(iteration)
    write_group(space.state, name)
    with space.scope() as scratch:
        yield Generation(name, scratch)
