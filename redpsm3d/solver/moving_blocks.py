"""Which blocks are worth tracing: those where much does not rest, unless its voxels only jump once.

Pores that fill one after another keep a cell from resting, and their rims would pass for a motion of up to a voxel.
"""

from functools import partial

import numpy as np

from redpsm3d_kernels.protocol import Doubles, Floats

from ..runtime.scheduling import Runner
from ..storage.tiling import Region
from .paths import Lattice
from .sums import Sum

_UNREST = 0.15  # of a block's cells
_SUDDEN = 0.75  # the median cell has 0.7 to 0.9 where pores fill, and 0.2 to 0.5 where matter moves or grows
_NOISE_RANGE = 4.0  # of a resting voxel's values, in errors of a frame
_LITTLE_CHANGE = 20.0  # summed over a cell, in the same unit. Less proves nothing
_SLICES_APART = 3


def _jumps(frames: Floats) -> Floats:
    """``(2, y, x)``: the range of each voxel beyond the noise, and the part of it that is one lasting jump."""
    whole, largest = np.ptp(frames, axis=0), np.zeros_like(frames[0])
    for before, after in zip(frames, frames[2:], strict=False):  # a jump may fall within a frame
        np.maximum(largest, np.abs(after - before), out=largest)
    change = np.maximum(whole - _NOISE_RANGE, 0)
    return np.stack([change, change * largest * np.abs(frames[-1] - frames[0]) / (whole**2 + 1e-6)])


def _suddenness(frames: Sum, error: float, region: Region) -> float:
    """Of one cell, from 0 to 1. The outer frames are left out, as they have half the views."""
    (knots, slices, *plane), sums = region, np.zeros(2)
    for z in range(slices.start, slices.stop, _SLICES_APART):
        values = frames.read((knots, slice(z, z + 1), *plane))[1:-1, 0]
        sums += _jumps(values / np.float32(error)).sum(axis=(1, 2))
    return float(sums[1] / (sums[0] + _LITTLE_CHANGE))


def _moves(lattice: Lattice, unrest: Doubles, frames: Sum, error: float, index: int) -> bool:
    window, *nodes = lattice.blocks[index]
    voxels, cells = (window, *lattice.voxels(tuple(nodes))), lattice.cells
    own = unrest[cells.span(voxels)]
    if own.mean() < _UNREST:
        return False
    moving = 0.0
    for cell in cells.cells_in(voxels):
        region = (lattice.frames(window), *cells.region(cell)[1:])
        if unrest[cell] and _suddenness(frames, error, region) < _SUDDEN:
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
