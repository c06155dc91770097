"""The prior for matter that rests between sudden changes: a patch is denoised once for each run of like frames.

Where matter moves or changes gradually, runs would draw stairs. ``motion_mask`` finds those places.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels import memory
from redpsm3d_kernels.patch_shape import PATCH, PATCH_HALO
from redpsm3d_kernels.placement import own_gpu
from redpsm3d_kernels.protocol import Doubles, Floats

from ..constants import TUNED
from .patch import PatchDenoiser, flat_offsets
from .planes import mirrored, normal_axis
from .protocol import Block, Step
from .run_rules import noise_in_runs, price_of_a_run, weight_of_levels

CELL = (16, 32, 32)
"""The voxels that rest, or do not, together."""
SLICES_APART = 3
"""Of those in a cell that are looked at."""


def _ramp(values: NDArray[np.floating], ends: tuple[float, float]) -> Doubles:
    return np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1)


def _main_changes(frames: Any, sigma: float) -> Floats:
    from redpsm3d_kernels import runs

    count, height, width = frames.shape
    rows, columns = (mirrored(0, size + -size % PATCH, size) for size in (height, width))
    if own_gpu():
        from .run_tensors import main_changes

        return main_changes(frames, rows, columns, sigma)
    source = runs.Planes(
        memory.read_only(frames).reshape(count, -1), np.zeros(1, np.int64), rows * width, columns
    )
    found = np.empty((len(rows) // PATCH, len(columns) // PATCH, 4), np.float32)
    runs.main_changes(source, np.float32(1 / sigma), found, runs.room_for(count))
    return found


def spread_of_change(frames: Floats, sigma: float) -> Doubles:
    """For each cell of a slice ``(frame, y, x)``: weighted sums of how gradual and how like a shift changes are.

    The third plane is the sum of the weights.
    """
    energy, steps, spread, shifted = _main_changes(frames, sigma).astype(float).transpose(2, 0, 1)
    weights = steps * _ramp(np.sqrt(energy) / (PATCH + len(frames) ** 0.5), TUNED.resting.above_noise)
    sums = np.stack([weights * spread, weights * shifted, weights])
    for axis in (1, 2):
        sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], CELL[axis] // PATCH), axis)
    return sums


def motion_mask(spreads: list[Doubles]) -> Doubles:
    """From 0 to 1 for each cell, given ``spread_of_change`` in some of its slices."""
    *weighted, weights = np.mean(spreads, axis=0)
    spread, shifted = weighted / (weights + TUNED.resting.few_changes)
    return np.maximum(_ramp(spread, TUNED.resting.gradual), _ramp(shifted, TUNED.resting.shifted))


@dataclass(frozen=True)
class SegmentDenoiser:
    network: PatchDenoiser
    caution: float = 1.0
    """Multiplies the noise that the network is told."""

    def halo(self, step: Step) -> tuple[int, int, int]:
        return self.network.halo(step)

    def __call__(self, block: Block, step: Step, needed: NDArray[np.bool_]) -> Any:
        """The denoised core, right wherever ``needed`` is true. That spans the core, and is made of whole cells."""
        if own_gpu():
            from .run_tensors import denoise_by_segments

            return denoise_by_segments(self.network, block, step, self.caution)
        frames, normal, places = block.frames, normal_axis(step), self.network.places(block, step)
        slices = np.arange(frames.shape[normal + 1])[block.core[normal]]
        if normal == 2:  # the kernels take planes whose rows are contiguous
            turned = self._denoise(frames.swapaxes(2, 3), 1, slices, places, step, needed.swapaxes(1, 2))
            return turned.swapaxes(2, 3)
        return self._denoise(frames, normal, slices, places, step, needed)

    def _denoise(
        self,
        frames: Floats,
        normal: int,
        slices: NDArray[np.int64],
        places: list[tuple[NDArray[np.int64], NDArray[np.int64]]],
        step: Step,
        needed: NDArray[np.bool_],
    ) -> Floats:
        from redpsm3d_kernels import runs

        (rows, row_starts), (columns, column_starts) = places
        count, scale, out = len(frames), np.float32(1 / step.sigma), memory.zeros(len(frames), *needed.shape)
        price = np.float32(price_of_a_run(step))
        offsets = flat_offsets((1, *frames.shape[1:]), normal, slices, rows, columns)
        source = runs.Planes(memory.read_only(frames).reshape(count, -1), *offsets)
        needed = np.moveaxis(needed, normal, 0)
        target = runs.Planes(
            out.reshape(count, -1), *flat_offsets((1, *out.shape[1:]), normal, *map(np.arange, needed.shape))
        )
        for row, column, window in zip(
            row_starts.tolist(), column_starts.tolist(), self.network.windows(step), strict=True
        ):
            wanted = _touched(needed, row, column)
            most = wanted.size * count
            found = runs.Runs(
                memory.empty(most, runs.PIXELS), np.empty(most, np.int32), np.empty(wanted.size + 1, np.int32)
            )
            scratch = (runs.room_for(count), np.empty(count, np.int64))
            runs.find(
                source,
                (row, column),
                wanted,
                scale,
                price,
                np.float32(weight_of_levels(step)),
                found,
                *scratch,
            )
            lengths = found.lengths[: found.firsts[-1]]
            clean = self.network.on_stack(
                found.means[: len(lengths)], (self.caution * noise_in_runs(lengths, step)).astype(np.float32)
            )
            room = (memory.zeros(2, runs.PIXELS), np.empty(2 * wanted.shape[2], np.int64))
            runs.render(
                source, (row, column), wanted.shape, scale, found, clean, window / scale, target, room
            )
        return out


def _touched(needed: NDArray[np.bool_], row: int, column: int) -> NDArray[np.bool_]:
    """Which patches reach a needed voxel. They are smaller than a cell, so their corners tell."""
    for axis, first in ((1, row), (2, column)):
        starts, last = np.arange(first - PATCH_HALO, needed.shape[axis], PATCH), needed.shape[axis] - 1
        needed = needed.take(starts.clip(0, last), axis) | needed.take(
            (starts + PATCH - 1).clip(0, last), axis
        )
    return np.ascontiguousarray(needed)
