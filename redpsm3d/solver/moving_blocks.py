"""Which blocks are worth tracing: those where much does not rest, unless its voxels only jump once.

Pores that fill one after another keep a cell from resting, and their rims would pass for a motion of up to a voxel.
"""

from functools import cache, partial

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Doubles, Floats

from ..priors.resting import SLICES_APART
from ..runtime.scheduling import Runner
from ..storage.tiling import Region, hull, within
from .paths import Lattice
from .sums import Sum

_UNREST = 0.15  # of a block's cells
_SUDDEN = 0.75  # the median cell has 0.7 to 0.9 where pores fill, and 0.2 to 0.5 where matter moves or grows
_NOISE_RANGE = 4.0  # of a resting voxel's values, in errors of a frame
_LITTLE_CHANGE = 20.0  # summed over a cell, in the same unit. Less proves nothing


def _jumps(frames: Floats) -> Floats:
    """``(2, y, x)``: the range of each voxel beyond the noise, and the part of it that is one lasting jump."""
    xp = here().library
    whole = xp.amax(frames, 0) - xp.amin(frames, 0)
    largest = xp.amax(abs(frames[2:] - frames[:-2]), 0)  # a jump may fall within a frame
    change = (whole - _NOISE_RANGE).clip(0)
    return here().download(
        xp.stack([change, change * largest * abs(frames[-1] - frames[0]) / (whole**2 + 1e-6)])
    )


def _moves(lattice: Lattice, unrest: Doubles, frames: Sum, error: float, index: int) -> bool:
    window, *nodes = lattice.blocks[index]
    voxels, cells = (window, *lattice.voxels(tuple(nodes))), lattice.cells
    own = unrest[cells.span(voxels)]
    if own.mean() < _UNREST:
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
        return float(sudden / (change + _LITTLE_CHANGE))

    for cell in cells.cells_in(voxels):
        if unrest[cell] and suddenness(cells.region(cell)) < _SUDDEN:
            moving += unrest[cell] / own.size
        if moving >= _UNREST:
            return True
    return False


def blocks_to_trace(
    lattice: Lattice, unrest: Doubles | None, frames: Sum, error: float, runner: Runner
) -> list[bool]:
    """``unrest`` is by ``lattice.cells``, if it was looked for. ``error`` is that of the denoised ``frames``."""
    if unrest is None:
        return [True] * len(lattice.blocks)
    return runner.map(partial(_moves, lattice, unrest, frames, error), len(lattice.blocks))
