"""Registration by blocks, for the prior and for the measures alike.

A volume is cut into fixed blocks, which are registered with a halo and fade into each other. The bounds follow from the
volume's shape alone, so a voxel's displacement depends on no tile and no region.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ...storage.tiling import Grid, Region, widened
from .mesh import Mesh

SPACING = 4
"""Voxels between the nodes of the lattice that blocks are cut along."""
FADE = 6
"""Voxels on each side of a block's face, which lies half way between two nodes."""
_THINNEST = 8  # slices, for motion across them to be followed


@dataclass(frozen=True)
class Blocks:
    shape: tuple[int, ...]
    """Of the volume."""
    upright: bool
    """Whether neighbouring slices are related."""
    edges: tuple[int, int] = (256, 64)
    halos: tuple[int, int] = (16, 8)
    """A block's longest edge and its halo, in voxels: where each slice is followed on its own, and in 3D."""

    @property
    def axes(self) -> range:
        """Those along which matter is followed."""
        return range(0 if self.upright and self.shape[0] >= _THINNEST else 1, 3)

    def along_axes(self, voxels: int) -> list[int]:
        return [voxels * (axis in self.axes) for axis in range(3)]

    @property
    def spacing(self) -> list[int]:
        return [step or 1 for step in self.along_axes(SPACING)]

    @property
    def halo(self) -> list[int]:
        return self.along_axes(self.halos[0 in self.axes])

    @cached_property
    def grid(self) -> Grid:
        """Over the nodes. A block is one of its regions."""
        nodes = [-(-(size - 1) // step) + 1 for size, step in zip(self.shape, self.spacing, strict=True)]
        most = [edge or 1 for edge in self.along_axes(self.edges[0 in self.axes] // SPACING + 1)]
        return Grid(
            tuple(nodes),
            tuple(-(-count // -(-count // edge)) for count, edge in zip(nodes, most, strict=True)),
        )

    def voxels(self, nodes: Region) -> Region:
        """From the first of these nodes to the last."""
        sides = zip(nodes, self.spacing, self.shape, strict=True)
        return tuple(
            slice(min(p.start * step, size - 1), min((p.stop - 1) * step + 1, size))
            for p, step, size in sides
        )

    def nodes(self, voxels: Region) -> Region:
        """The corners of the cells that hold these voxels."""
        sides = zip(voxels, self.spacing, strict=True)
        return tuple(slice(part.start // step, -(-(part.stop - 1) // step) + 1) for part, step in sides)

    def mesh(self, nodes: Region) -> Mesh:
        sides = zip(nodes, self.spacing, strict=True)
        return Mesh(tuple(np.arange(part.start, part.stop) * float(step) for part, step in sides))

    def box(self, block: Region) -> Region:
        """The voxels that are registered for a block."""
        return widened(self.voxels(block), self.halo, self.shape)

    def faded(self, nodes: Region) -> Region:
        """The nodes in which these have a share."""
        return widened(nodes, self.along_axes(1), self.grid.shape)

    def near(self, nodes: Region) -> Iterator[tuple[int, ...]]:
        """The cells of the ``grid`` whose blocks have a share in these nodes."""
        return self.grid.cells_in(self.faded(nodes))

    def share(self, block: Region, axis: int, places: Doubles) -> Doubles:
        """A block's, at these ``places`` in voxels along one axis. Those of all blocks add up to 1."""
        own, step, share = block[axis], self.spacing[axis], np.ones(len(places))
        if axis in self.axes and own.start > 0:
            share *= (0.5 + (places - (own.start - 0.5) * step) / (2 * FADE)).clip(0, 1)
        if axis in self.axes and own.stop < self.grid.shape[axis]:
            share *= (0.5 + ((own.stop - 0.5) * step - places) / (2 * FADE)).clip(0, 1)
        return share
