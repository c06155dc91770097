"""Which blocks are worth tracing: those where much does not rest, unless its voxels only jump once.

Pores that fill one after another keep a cell from resting, and their rims would pass for a motion of up to a voxel.
"""

from functools import cache, partial

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Doubles, Floats

from ...constants import TUNED
from ...priors.resting import SLICES_APART
from ...runtime.scheduling import Runner
from ...storage.tiling import Region, hull, within
from ..sums import Sum
from .paths import Lattice


def _jumps(frames: Floats) -> Floats:
    """``(2, y, x)``: the range of each voxel beyond the noise, and the part of it that is one lasting jump."""
    xp = here().library
    whole = xp.amax(frames, 0) - xp.amin(frames, 0)
    largest = xp.amax(abs(frames[2:] - frames[:-2]), 0)  # a jump may fall within a frame
    change = (whole - TUNED.following.noise_range).clip(0)
    return here().download(
        xp.stack([change, change * largest * abs(frames[-1] - frames[0]) / (whole**2 + 1e-6)])
    )


def _moves(lattice: Lattice, mask: Doubles, frames: Sum, error: float, index: int) -> bool:
    window, *nodes = lattice.blocks[index]
    voxels, cells = (window, *lattice.voxels(tuple(nodes))), lattice.cells
    own = mask[cells.span(voxels)]
    if own.mean() < TUNED.following.moving_cells:
        return False
    moving, plane = 0.0, hull(list(map(cells.region, cells.cells_in(voxels))))[2:]

    @cache
    def jumps(z: int) -> Floats:
        """The outer frames are left out, as they have half the views."""
        return _jumps(frames.read((lattice.frames(window), slice(z, z + 1), *plane))[1:-1, 0] / error)

    def suddenness(region: Region) -> float:
        """Of one cell, from 0 to 1."""
        slices, own = range(region[1].start, region[1].stop, SLICES_APART), within(region[2:], plane)
        change, sudden = np.sum([jumps(z)[:, *own].sum(axis=(1, 2)) for z in slices], 0, float)
        return float(sudden / (change + TUNED.following.little_change))

    for cell in cells.cells_in(voxels):
        if mask[cell] and suddenness(cells.region(cell)) < TUNED.following.sudden:
            moving += mask[cell] / own.size
        if moving >= TUNED.following.moving_cells:
            return True
    return False


def blocks_to_trace(
    lattice: Lattice, mask: Doubles | None, frames: Sum, error: float, runner: Runner
) -> list[bool]:
    """The motion ``mask`` is by ``lattice.cells``, if there is one. ``error`` is that of the denoised ``frames``."""
    if mask is None:
        return [True] * len(lattice.blocks)
    return runner.map(partial(_moves, lattice, mask, frames, error), len(lattice.blocks))
