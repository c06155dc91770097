"""Finding where matter moves, once, a third of the way through the iterations. The prior then follows it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Doubles, Floats

from ...constants import TUNED
from ...model.motion.registration import Read, mesh_of
from ...model.motion.tracing import trace
from ...priors.resting import CELL
from ...storage.tiling import Region, hull, shape_of
from ..data_term import DataTerm
from ..generation import Generation
from ..problem import State
from ..sums import Sum
from ..workspace import Scratch
from .filtered_step import FilteredStep
from .moving_blocks import blocks_to_trace
from .paths import Lattice, Paths

UNBIASED_STEPS = 3
MOTION_MASK = "unrest"  # its name in a checkpoint
_GPU_BYTES, _GPU_VOXELS = 1 << 31, 1 << 24  # of the blocks that are traced together; of a frame around them

_Marked = tuple[Region, Doubles]


def _unbiased(step: FilteredStep, data: DataTerm, frames: Sum, scratch: Scratch) -> Sum:
    """The frames with all that they leave unexplained of the views: FBP, without its artefacts."""
    for _ in range(UNBIASED_STEPS):
        with scratch.space.scope() as passing:
            frames = frames + step.towards(data, frames, passing)[0]
            summed = scratch.volumes(step.operator.layout(step.operator.chunks.shape[0]))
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
        box = lattice.traced(index)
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
    jumps: Sequence[int]

    def _reader(self, source: Sum, first: int) -> Read:
        def read(index: int, region: Region) -> Floats:
            return source.read((slice(first + index, first + index + 1), *region))[0] / self.error

        return read

    def __call__(self, index: int) -> list[_Marked]:
        """Trace one of the ``batches``, and store its paths."""
        lattice, blocks = self.paths.lattice, self.batches[index]
        frames, boxes = lattice.frames(lattice.blocks[blocks[0]][0]), list(map(lattice.traced, blocks))
        readers = (self._reader(source, frames.start) for source in (self.denoised, self.unbiased))
        jumps = [at - frames.start for at in self.jumps]
        traced = trace(next(readers), next(readers), lattice.shape, boxes, frames.stop - frames.start, jumps)
        for at, block in enumerate(blocks):
            self.paths.write(block, traced[:, :, at])
        return list(map(self._marked, blocks, here().download(traced[:, 3].mean(axis=0))))

    def _marked(self, block: int, weights: Floats) -> _Marked:
        """The mean of the nodes' ``weights`` in the cells that a block touches."""
        lattice = self.paths.lattice
        window, box = lattice.blocks[block][0], lattice.traced(block)
        place = lattice.cells.span((window, *box))
        cell_of = [
            (nodes // edge).astype(int) - part.start
            for nodes, edge, part in zip(mesh_of(box).places, CELL, place[1:], strict=True)
        ]
        sums, counts = np.zeros((2, *shape_of(place[1:])))
        np.add.at(sums, np.ix_(*cell_of), weights)
        np.add.at(counts, np.ix_(*cell_of), 1)
        return place, sums / np.maximum(counts, 1)


def traced(
    step: FilteredStep,
    data: DataTerm,
    lattice: Lattice,
    state: State,
    error: float,
    jumps: Sequence[int],
    out: Generation,
) -> State:
    """With the paths of what moves, and those cells in the motion mask. ``error`` is that of the state's frames."""
    space, mask = out.space, np.array(state.arrays[MOTION_MASK]) if MOTION_MASK in state.arrays else None
    if not any(wanted := blocks_to_trace(lattice, mask, state.frames, error, space.on_device)):
        return state
    resting = [index for index, moves in enumerate(wanted) if not moves]
    together = batches(lattice, wanted) if space.gpus else np.argwhere(wanted).tolist()
    paths = Paths(lattice, out.array("paths", lattice.layout))
    with space.scope() as scratch:
        task = Tracing(
            paths, state.frames, _unbiased(step, data, state.frames, scratch), error, together, jumps
        )
        marked = space.on_device.map(task, len(together))
    space.on_device.map(partial(_at_rest, paths, resting), len(resting))
    arrays = {**state.arrays, "paths": paths.slots}
    if mask is not None:
        for place, weights in chain.from_iterable(marked):
            mask[place] = np.maximum(mask[place], weights >= TUNED.following.followed)
        table = arrays[MOTION_MASK] = out.scratch.volumes((mask.shape, mask.shape))
        table.write(table.grid[0], mask.astype(np.float32))
    return replace(state, arrays=arrays)
