"""When each voxel made its main change, in pieces that fit a memory budget."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ...scans.scan import Scan
from ...storage.tiling import Region, overlap, whole, widened, within
from .frames import Frames
from .refinement import refined_times
from .residuals import Residuals
from .slabs import pool_halo, slabs_of
from .steps import find_steps


def _times_in(frames: Frames, residuals: Residuals | None, piece: Region) -> Doubles:
    halo = pool_halo(frames)
    steps = find_steps(frames, widened(piece, halo, frames.shape) if residuals else piece, halo)
    times = np.interp(steps.place[within(piece, steps.region)], np.arange(len(frames.times)), frames.times)
    if residuals is None:
        return times
    refined = refined_times(residuals, steps, piece, halo)
    return np.where(np.isnan(refined), times, refined)


def change_times(
    frames: Frames, scan: Scan | None, region: Region, memory: Any
) -> Iterator[tuple[Region, Doubles]]:
    """Pieces of ``region``, counted from its corner, and their times. Those left out have no change."""
    ready = overlap(region, whole(frames.shape))
    if len(frames.times) < 2 or ready[0].stop <= ready[0].start:
        return
    residuals = None if scan is None else Residuals(frames, scan, scan.times)
    for piece in slabs_of(frames, residuals, ready, memory):
        yield within(piece, region), _times_in(frames, residuals, piece)
