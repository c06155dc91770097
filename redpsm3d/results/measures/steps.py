"""The largest step in each voxel's history, from the frames alone."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from redpsm3d_kernels.protocol import Floats

from ...storage.tiling import Region, shape_of, split, widened, within
from .frames import Frames
from .pooling import pooled, pools

_SPANS = (3, 9)  # frames on each side of a step, beside all of them: a change may be undone later
_SIGMAS = 4.5  # times the noise, as each voxel tries about a hundred steps
_SMOOTHED_NOISE = 0.65  # for each axis that is smoothed
_WIDE, _WIDE_REACH, _WIDE_NOISE = 3.0, 6, 0.21  # likewise, with a Gaussian of so many voxels
_WIDE_SHARE = (0.75, 2.0)  # a voxel's own step over that of its surroundings, for it to be a part of theirs
RIM = 4  # voxels, over which a step that stands out lends its certainty to those of over half its size
_LEAST_STEP = 0.08  # of the matter's value: streaks and ringing are not noise, and stay below this
_BLUR_SHARE = 0.35  # of a neighbour's step, below which a step is only its blur
_VALUES_AT_ONCE = 3 << 20


@dataclass(frozen=True, eq=False)
class Steps:
    """For each voxel of a region."""

    region: Region
    place: Floats
    """When it is half way, counted in frames. NaN where there is no step."""
    height: Floats
    middle: Floats
    """The value half way."""


def _clearest(totals: Floats) -> tuple[Floats, NDArray[np.int32], NDArray[np.int32]]:
    """From running sums ``(frames + 1, ...)``: the size of the clearest step in units of one frame's noise, the
    first frame after it, and the most frames on each side that it was judged on."""
    count, clarity = len(totals) - 1, np.zeros(totals.shape[1:], np.float32)
    cuts, spans = np.ones_like(clarity, np.int32), np.ones_like(clarity, np.int32)
    for span in [count, *(span for span in _SPANS if 2 * span <= count)]:
        for cut in range(1, count):
            before, after = min(span, cut), min(span, count - cut)
            step = (totals[cut + after] - totals[cut]) / after - (totals[cut] - totals[cut - before]) / before
            # The outer frames have half the views of the others, so they count for half.
            early, late = before - (before == cut) / 2, after - (after == count - cut) / 2
            step = np.abs(step, out=step) * math.sqrt(early * late / (early + late))
            clearer = step > clarity
            for best, value in ((clarity, step), (cuts, cut), (spans, span)):
                np.copyto(best, value, where=clearer)
    return clarity, cuts, spans


def _fit(frames: Frames, tile: Region) -> tuple[Floats, ...]:
    """Place, height and middle; the step of the surroundings, if it stands out; and the largest such step nearby
    that the voxel's own is a part of, which is infinite if that stands out by itself."""
    count, wide = len(frames.times), widened(tile, frames.halo(_WIDE_REACH), frames.shape)
    own, smooth, around = np.zeros((3, count + 1, *shape_of(tile)), np.float32)
    for index in range(count):
        values = frames.read(index, wide)
        own[index + 1] = own[index] + values[within(tile, wide)]
        blurred = ndimage.gaussian_filter(values, _WIDE, mode="nearest", radius=_WIDE_REACH, axes=frames.axes)
        around[index + 1] = around[index] + blurred[within(tile, wide)]
        for axis in frames.axes:
            values = ndimage.correlate1d(values, [0.25, 0.5, 0.25], axis, mode="nearest")
        smooth[index + 1] = smooth[index] + values[within(tile, wide)]
    # Neighbours help to tell a step from noise, but must not lend a voxel their time.
    clarity, (_, cuts, spans) = _clearest(smooth)[0], _clearest(own)

    def total(first: NDArray[np.int32], stop: NDArray[np.int32], sums: Floats = own) -> Floats:
        return np.take_along_axis(sums, stop[None], 0)[0] - np.take_along_axis(sums, first[None], 0)[0]

    # Two frames on each side are partly across. The share of the step that they hold says when it came.
    first, last = np.maximum(cuts - spans, 0), np.minimum(cuts + spans, count)
    start, stop = np.maximum(cuts - 2, first + 1), np.minimum(cuts + 2, last - 1)
    before, after = total(first, start) / (start - first), total(stop, last) / (last - stop)
    height = after - before
    clear = clarity > _SIGMAS * frames.noise * _SMOOTHED_NOISE ** len(frames.axes)
    # A faint change shows only over its whole extent.
    shared = total(stop, last, around) / (last - stop) - total(first, start, around) / (start - first)
    weight = np.sqrt((start - first) * (last - stop) / (start - first + last - stop))
    is_wide = np.abs(shared) * weight > _SIGMAS * frames.noise * _WIDE_NOISE ** len(frames.axes)
    is_wide &= np.abs(shared) > _LEAST_STEP * frames.level
    is_part = (height * shared > _WIDE_SHARE[0] * shared**2) & (height * shared < _WIDE_SHARE[1] * shared**2)
    is_large = np.abs(height) > _LEAST_STEP * frames.level
    across = (total(start, stop) - (stop - start) * before) / np.where(is_large, height, np.nan)
    place, size = np.clip(stop - 0.5 - across, start - 0.5, stop - 0.5), np.abs(shared)
    return place, height, (before + after) / 2, size * is_wide, np.where(clear, np.inf, 2 * size * is_part)


def find_steps(frames: Frames, region: Region, pool_halo: list[int]) -> Steps:
    """Valid in ``region``. The answer has a rim beyond it that is not."""
    wide = widened(region, np.add(pool_halo, frames.halo(RIM)).tolist(), frames.shape)
    place, height, middle, sure, joins = fitted = np.empty((5, *shape_of(wide)), np.float32)
    voxels = _VALUES_AT_ONCE // max(len(frames.times), 32)
    depth = min(len(place), round(voxels ** (1 / 3)))
    for tile in split(wide, (depth, *[math.isqrt(voxels // depth)] * 2)):
        fitted[:, *within(tile, wide)] = _fit(frames, tile)
    sure = ndimage.maximum_filter(sure, np.add(frames.halo(2 * RIM), 1), mode="nearest")
    place[np.isfinite(joins) & ((sure == 0) | (joins < sure))] = np.nan
    size = np.abs(height)
    place[size < _BLUR_SHARE * ndimage.maximum_filter(size, np.add(frames.halo(2), 1), mode="nearest")] = (
        np.nan
    )

    shared = np.full_like(place, np.nan)
    for pool in pools(place, ~np.isnan(place), within(region, wide), pool_halo):
        weight = height[pool.voxels] ** 2
        sums = pooled(pool, np.column_stack([weight * place[pool.voxels], weight]))
        shared[pool.inner_voxels] = sums[:, 0] / sums[:, 1]
    return Steps(wide, shared, height, middle)
