"""The residual of the views around one time, backprojected. It holds what the prior took away, and the noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles, Floats

from ...geometry.rays import azimuths
from ...model.pacing import Pacing, sweep_angle
from ...storage.tiling import Region, corner_of, shape_of
from .residuals import Residuals

_SECTORS, _VIEWS_A_SECTOR = 24, 4
_VOXELS_AT_ONCE = 1 << 14


@dataclass(frozen=True, eq=False)
class Backprojection:
    residuals: Residuals
    time: float

    @cached_property
    def _window(self) -> tuple[NDArray[np.int64], Doubles]:
        """The views of the same load step, within a frame or a sweep; and their shares, even over the directions."""
        frames, times = self.residuals.frames, self.residuals.times
        instants, which, counts = np.unique(times, return_inverse=True, return_counts=True)
        middles = np.cumsum(counts) - counts / 2
        reach = len(times) / min(len(frames.times), Pacing.of(frames.geometry, times).sweeps)
        distances = np.abs(middles[which] - np.interp(self.time, instants, middles))
        shares = (1 - distances / reach).clip(min=1e-6 * (distances == distances.min()))
        views = np.flatnonzero((shares > 0) & (frames.step_of(times) == frames.step_of(self.time)))
        count = min(max(len(views) // _VIEWS_A_SECTOR, 1), _SECTORS)
        sectors = (azimuths(frames.geometry)[views] % np.pi / np.pi * count).astype(int) % count
        even = shares[views] / np.bincount(sectors, shares[views])[sectors]
        return views, even / even.sum()

    @cached_property
    def _once_a_turn(self) -> int:
        """2 if the axis is so far off centre that most voxels are seen by only half of the views; otherwise 1."""
        return round(sweep_angle(self.residuals.frames.geometry) / np.pi)

    def within(self, region: Region) -> tuple[Floats, Floats, Floats]:
        """In 1/mm; the same with every other view's sign turned, which leaves only noise; and for each voxel, the
        share of those views that see it with a valid ray."""
        (views, weights), shape = self._window, shape_of(region)
        signed = np.column_stack([weights, weights * (-1) ** np.arange(len(views))]).astype(np.float32)
        sums = np.zeros((3, np.prod(shape)), np.float32)
        for part, pair, shares in self.residuals.batches(views):
            filtered = self.residuals.filtered(views[part], pair, shares, region)
            for at in range(0, sums.shape[1], _VOXELS_AT_ONCE):
                flat = np.arange(at, min(at + _VOXELS_AT_ONCE, sums.shape[1]))
                voxels = np.column_stack(np.unravel_index(flat, shape)) + np.array(corner_of(region), float)
                sums[:2, flat] += (filtered.at(voxels) @ signed[part]).T
                sums[2, flat] += filtered.seen_at(voxels) @ signed[part, 0]
        residual, null, seen = sums.reshape(3, *shape) * self._once_a_turn
        return residual, null, seen.clip(max=1)
