"""The residual of the views around one time, backprojected. It holds what the prior took away, and the noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles, Floats

from ...geometry.rays import central_rays
from ...model.pacing import Pacing, sweep_angle
from ...storage.tiling import Region, corner_of, shape_of
from .residuals import VIEWS_AT_ONCE, Residuals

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
        beams, count = (
            central_rays(frames.geometry)[views],
            min(max(len(views) // _VIEWS_A_SECTOR, 1), _SECTORS),
        )
        sectors = (np.arctan2(beams[:, 1], beams[:, 0]) % np.pi / np.pi * count).astype(int) % count
        even = shares[views] / np.bincount(sectors, shares[views])[sectors]
        return views, even / even.sum()

    @cached_property
    def _once_a_turn(self) -> int:
        """2 if the axis is so far off centre that most voxels are seen by only half of the views; otherwise 1."""
        return round(sweep_angle(self.residuals.frames.geometry) / np.pi)

    def within(self, region: Region) -> tuple[Floats, Floats]:
        """In 1/mm; and for each voxel, the share of those views that see it with a valid ray."""
        (views, weights), frames = self._window, self.residuals.frames
        places, last = frames.places(self.residuals.times[views]), len(frames.times) - 1
        befores = np.minimum(places.astype(int), max(last - 1, 0))
        sums = np.zeros((2, np.prod(shape_of(region))), np.float32)
        for before in np.unique(befores).tolist():
            between = np.flatnonzero(befores == before)
            for part in np.array_split(between, -(-len(between) // VIEWS_AT_ONCE)):
                pair, shares = (before, min(before + 1, last)), (places[part] - before).astype(np.float32)
                filtered = self.residuals.filtered(views[part], pair, shares, region)
                for at in range(0, sums.shape[1], _VOXELS_AT_ONCE):
                    flat = np.arange(at, min(at + _VOXELS_AT_ONCE, sums.shape[1]))
                    voxels = np.column_stack(np.unravel_index(flat, shape_of(region))).astype(
                        float
                    ) + np.array(corner_of(region))
                    for total, look_up in zip(sums, (filtered.at, filtered.seen_at), strict=True):
                        total[flat] += np.einsum("xv,v->x", look_up(voxels), weights[part].astype(np.float32))
        residual, seen = sums.reshape(2, *shape_of(region)) * self._once_a_turn
        return residual, seen.clip(max=1)
