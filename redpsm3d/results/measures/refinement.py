"""Timing each step to a view, by asking every view near it whether it saw the value before or the value after.

A view's filtered residual, added to the frames, is a very noisy reading of a voxel at that instant. Pooled over
the voxels that change together, the readings give the likelihood of each time. The answer is its mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles, Floats

from ...storage.tiling import Region, corner_of, widened, within
from .pooling import Pool, Voxels, pooled, pools
from .residuals import VIEWS_AT_ONCE, Residuals
from .steps import Steps

_DOUBT = 0.5  # frames: how far the frames' own timing may be out
_REACH = 1.5  # frames, on each side of it
_SUREST = 2.0  # the most that one view adds to the log-likelihood, as the frames are not exact either


@dataclass(frozen=True, eq=False)
class _Batch:
    """Consecutive views between the same two frames."""

    views: NDArray[np.int64]
    pair: tuple[int, int]
    places: Doubles
    """Of the views, counted in frames."""
    gaps: Doubles
    """The time half way from each view to the next. NaN if they are simultaneous."""


def _batches(view_times: Doubles, times: Doubles) -> Iterator[tuple[int, _Batch]]:
    """Each with the frame before it, which is −1 before the first."""
    order = np.argsort(view_times, kind="stable")
    ordered, last = view_times[order], len(times) - 1
    ends = np.concatenate([[min(ordered[0], times[0]) - 1e-9], times, [max(ordered[-1], times[-1]) + 1e-9]])
    places = np.interp(ordered, ends, [-0.5, *range(last + 1), last + 0.5])
    gaps = np.append(np.where(np.diff(ordered) > 0, (ordered[1:] + ordered[:-1]) / 2, np.nan), ordered[-1])
    starts = np.searchsorted(places, np.arange(-1, last + 2))
    for frame in range(-1, last + 1):
        between = np.arange(starts[frame + 1], starts[frame + 2])
        for part in np.array_split(between, -(-len(between) // VIEWS_AT_ONCE)) if len(between) else ():
            yield frame, _Batch(order[part], (max(frame, 0), min(frame + 1, last)), places[part], gaps[part])


class _Posterior:
    """The mean time under a likelihood that arrives a batch of views at a time."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.likelihood = np.zeros(shape, np.float32)
        self.log_weight = np.full(shape, -np.inf, np.float32)
        self.mean = np.zeros(shape)

    def add(self, voxels: Voxels, evidence: Floats, batch: _Batch, expected: Floats) -> None:
        """``evidence`` is ``(voxels, views)``: the log-likelihood of after over before."""
        likelihood = self.likelihood[voxels][:, None] - np.cumsum(evidence, axis=1)
        self.likelihood[voxels] = likelihood[:, -1]
        if (real := ~np.isnan(batch.gaps)).any():
            logs = likelihood[:, real] - ((batch.places[real] - expected[:, None]) / _DOUBT) ** 2 / 2
            top = np.maximum(logs.max(axis=1), self.log_weight[voxels])
            weights, earlier = np.exp(logs - top[:, None]), np.exp(self.log_weight[voxels] - top)
            total = weights.sum(axis=1) + earlier
            self.mean[voxels] = (weights @ batch.gaps[real] + earlier * self.mean[voxels]) / total
            self.log_weight[voxels] = top + np.log(total)


def _evidence(pool: Pool, readings: Floats, steps: Steps) -> Floats:
    """The noise is measured on the readings themselves, from one view to the next."""
    height = steps.height[pool.voxels][:, None]
    readings -= steps.middle[pool.voxels][:, None]
    readings *= height
    votes, energy = pooled(pool, readings), pooled(pool, height**2)
    votes /= energy  # −1/2 before the step and 1/2 after it
    variance = (np.diff(votes, axis=1) ** 2).sum(axis=1, keepdims=True) / max(2 * votes.shape[1] - 2, 1)
    return votes / np.maximum(variance, 0.5 / _SUREST)


def refined_times(residuals: Residuals, steps: Steps, region: Region, pool_halo: list[int]) -> Doubles:
    """The times in ``region``, NaN where no view is near. ``steps`` must be valid ``pool_halo`` beyond it."""
    frames, inner = residuals.frames, within(region, steps.region)
    posterior, corner = _Posterior(steps.place.shape), np.array(corner_of(steps.region), float)
    for frame, batch in _batches(residuals.times, frames.times):
        near = np.abs(steps.place - (frame + 0.5)) <= _REACH
        if not near[inner].any():
            continue
        shares = (frames.places(residuals.times[batch.views]) - batch.pair[0]).clip(0, 1).astype(np.float32)
        filtered = residuals.filtered(
            batch.views, batch.pair, shares, widened(region, pool_halo, frames.shape)
        )
        before, after = (frames.read(index, steps.region) for index in batch.pair)
        for pool in pools(steps.place, near, inner, pool_halo):
            readings = filtered.at(np.column_stack(pool.voxels) + corner)
            readings += before[pool.voxels][:, None] * (1 - shares) + after[pool.voxels][:, None] * shares
            voxels = pool.inner_voxels
            posterior.add(voxels, _evidence(pool, readings, steps), batch, steps.place[voxels])
    return np.where(np.isfinite(posterior.log_weight[inner]), posterior.mean[inner], np.nan)
