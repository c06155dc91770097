"""Where the paths of moving matter are kept: on a lattice, in overlapping blocks and windows of time.

The bounds follow from the problem alone. Each block has a slot in one array, and its values are stored already faded
into its neighbours', so that reading is a sum.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Floats
from redpsm3d_kernels.separable import separable

from ...model.motion.blocks import SPACING, Blocks
from ...model.motion.registration import mesh_of
from ...model.motion.small_arrays import uploaded
from ...model.motion.tracing import FARTHEST, tracing_bytes
from ...priors.resting import CELL
from ...priors.through_time import GUIDE_FRAMES
from ...projector.operator import Layout
from ...storage.arrays import ChunkedArray
from ...storage.tiling import Grid, Region, overlap, shape_of, whole, widened, within

_LEAST_HELD = 56**3  # voxels: a cube of 16 with what is pulled back around it


@dataclass(frozen=True, kw_only=True)
class Lattice(Blocks):
    """The blocks of a volume, in each window of time."""

    knots: int
    window: int

    @cached_property
    def blocks(self) -> Grid:
        """Over the knots and the nodes."""
        return Grid((self.knots, *self.grid.shape), (self.window, *self.grid.box))

    @property
    def cells(self) -> Grid:
        """Over the knots and the voxels: what rests, or does not, together."""
        return Grid((self.knots, *self.shape), (self.window, *CELL))

    def frames(self, window: slice) -> slice:
        """The knots that are traced for a window: those that its prior reads."""
        return widened((window,), (GUIDE_FRAMES,), (self.knots,))[0]

    def traced(self, index: int) -> Region:
        """The voxels that are traced for one of the ``blocks``."""
        return self.box(self.blocks[index][1:])

    def shares(self, index: int) -> list[Floats]:
        """For ``separable``: from the nodes of ``trace`` to the ``faded`` ones, with the block's share of each."""
        block = self.blocks[index][1:]
        faded = self.mesh(self.faded(block))
        sides = enumerate(zip(mesh_of(self.box(block)).onto(faded), faded.places, strict=True))
        return [
            matrix * self.share(block, axis, places).astype(np.float32)[:, None]
            for axis, (matrix, places) in sides
        ]

    @property
    def layout(self) -> Layout:
        """Of the array. A slot has four channels for each frame, as ``trace`` gives them."""
        frames = min(self.window + 2 * GUIDE_FRAMES, self.knots)
        sides = zip(self.blocks.box[1:], self.along_axes(2), self.blocks.shape[1:], strict=True)
        slot = (4 * frames, *(min(edge + rims, count) for edge, rims, count in sides))
        return (len(self.blocks) * slot[0], *slot[1:]), slot

    @property
    def bytes(self) -> int:
        return 4 * math.prod(self.layout[0])

    def held_frames(self, knots: int | None = None) -> int:
        """Pulled-back ones, to denoise so many ``knots`` or a window: as they were, and from the first network."""
        return min((knots or self.window) + 2 * GUIDE_FRAMES, self.knots) + (knots or self.window)

    def most_held(self, tile: Sequence[int]) -> int:
        """The voxels that the task of a ``tile`` pulls back at once: its own number, or those of a small box."""
        own, all_of = (math.prod(sizes[axis] for axis in self.axes) for sizes in (tile, self.shape))
        return max(own, min(all_of, _LEAST_HELD))

    @property
    def tracing_bytes(self) -> int:
        """Of the task for one block."""
        sides = zip(self.blocks.box[1:], self.spacing, self.halo, self.shape, strict=True)
        box = whole([min(nodes * step + 2 * halo, size) for nodes, step, halo, size in sides])
        return tracing_bytes(box, self.layout[1][0] // 4)


@dataclass(frozen=True)
class Paths:
    lattice: Lattice
    slots: ChunkedArray

    def write(self, index: int, traced: Floats | None) -> None:
        """None is for a block that rests."""
        slot = here().zeros(*self.slots.chunks)
        if traced is not None:
            values = separable(traced.reshape(-1, *traced.shape[2:]), uploaded(self.lattice.shares(index)))
            slot[tuple(map(slice, values.shape))] = values
        self.slots.write(self.slots.grid[index], slot)

    def _blocks_in(self, window: slice, nodes: Region) -> Iterator[int]:
        cells = ((window.start // self.lattice.window, *cell) for cell in self.lattice.near(nodes))
        return (int(np.ravel_multi_index(cell, self.lattice.blocks.counts)) for cell in cells)

    def read(self, window: slice, knots: slice, nodes: Region) -> Floats:
        """``(knot, 4, z, y, x)``: the displacement and the weight in some of a window's ``frames``."""
        count, first = knots.stop - knots.start, knots.start - self.lattice.frames(window).start
        found = here().zeros(4 * count, *shape_of(nodes))
        for index in self._blocks_in(window, nodes):
            faded, channel = (
                self.lattice.faded(self.lattice.blocks[index][1:]),
                index * self.slots.chunks[0] + 4 * first,
            )
            shared = overlap(faded, nodes)
            if min(shape_of(shared)) > 0:
                part = self.slots.read((slice(channel, channel + 4 * count), *within(shared, faded)))
                found[:, *within(shared, nodes)] += part
        return found.reshape(count, 4, *shape_of(nodes))

    def arriving(self, window: slice, knots: slice, voxels: Region) -> list[Region | None]:
        """At each of these ``knots``, the nodes of all followed cells that cover some of these ``voxels``."""
        lattice, xp = self.lattice, here().library
        far = lattice.along_axes(FARTHEST[len(lattice.axes)] + SPACING)
        nodes = lattice.nodes(widened(voxels, far, lattice.shape))
        low = high = self.read(window, knots, nodes)
        for axis, places in enumerate(np.ix_(*lattice.mesh(nodes).places)):
            low[:, axis] += here().upload(places)
        for axis in lattice.axes:
            ends = [(slice(None),) * (axis + 2) + (part,) for part in (slice(-1), slice(1, None))]
            low, high = xp.minimum(low[ends[0]], low[ends[1]]), xp.maximum(high[ends[0]], high[ends[1]])
        covers = high[:, 3] > 0
        for axis, part in enumerate(voxels):
            covers &= (high[:, axis] > part.start - 1) & (low[:, axis] < part.stop)
        shadows = (covers.any(others).tolist() for others in ((2, 3), (1, 3), (1, 2)))
        return [self._nodes_of(cells, nodes) for cells in zip(*shadows, strict=True)]

    def _nodes_of(self, cells: Sequence[list[bool]], nodes: Region) -> Region | None:
        """Of the ``cells`` between these ``nodes`` that are marked along each axis."""
        if not any(cells[0]):
            return None
        sides = zip(map(np.flatnonzero, cells), nodes, self.lattice.along_axes(1), strict=True)
        return tuple(slice(p.start + int(at[0]), p.start + int(at[-1]) + 1 + more) for at, p, more in sides)
