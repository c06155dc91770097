"""A DnCNN on overlapping 8×8 patches."""

import numpy as np
from numpy.typing import NDArray

from .learned import LearnedDenoiser
from .planes import grid_shift, mirrored, normal_axis, plane_halo
from .protocol import Block, Step
from .weights import PATCH, Weights, check_count

GRIDS = 2
CACHED_FEATURES = 200_000
"""Features of one layer in a batch. A layer's input and output then share a core's second-level cache."""


class PatchDenoiser(LearnedDenoiser):
    """Blend ``grids`` interleaved tilings by patches, which lie on the whole volume and move every iteration.

    The cost is proportional to ``grids``. ``float32`` declines bfloat16 on a CPU that has it.
    """

    def __init__(
        self, weights: Weights, device: str = "cpu", grids: int = GRIDS, float32: bool = False
    ) -> None:
        architecture = weights.architecture
        features = (PATCH // architecture.fold) ** 2 * max(architecture.width, 16)
        batch = max(16, CACHED_FEATURES // features // 16 * 16) * (1 if device == "cpu" else 64)
        super().__init__(weights, device, float32, batch)
        self.grids = check_count("grids", grids, 1, PATCH)
        self.offsets = np.rint(np.arange(grids) * PATCH / grids).astype(np.int64)
        self.windows = _blending_windows(self.offsets)

    def halo(self, step: Step) -> tuple[int, int, int]:
        return plane_halo(step, PATCH - 1)

    def __call__(self, block: Block, step: Step) -> NDArray[np.float32]:
        noisy = block.frames[(slice(None), *block.core)]
        if step.sigma < np.finfo(np.float32).tiny or not noisy.size:
            return noisy.astype(np.float32)
        denoised = np.zeros(noisy.shape, np.float32)
        self._subtract_noise(block, step, denoised)
        denoised *= np.float32(step.sigma)
        denoised += noisy
        return denoised

    def _subtract_noise(self, block: Block, step: Step, out: NDArray[np.float32]) -> None:
        """Take the noise, in units of its level, off ``out``."""
        from .patch_kernels import blend_patches, cut_patches

        normal = normal_axis(step)
        slices = np.moveaxis(np.asarray(block.frames, np.float32), normal + 1, 1)[:, block.core[normal]]
        (rows, core_rows), (columns, core_columns) = (
            self.places(block, step, axis, shift)
            for axis, shift in zip((a for a in range(3) if a != normal), grid_shift(step), strict=True)
        )
        fold = self.weights.architecture.fold
        # The batch never changes size: a patch then gets the same bits whichever tile it is in.
        cells = np.zeros((PATCH // fold, PATCH // fold, self.batch, fold**2), np.float32)
        places, gates = np.empty((self.batch, 5), np.int64), np.empty(self.batch, np.float32)
        shared = (
            np.moveaxis(out, normal + 1, 1),
            core_rows,
            core_columns,
            self.windows,
            cells,
            places,
            gates,
        )
        evaluator = self.evaluator
        cursor, count = 0, self.batch
        with evaluator.one_thread():
            while count == self.batch:
                cursor, count = cut_patches(slices, rows, columns, *shared, step.sigma, cursor)
                if count:
                    blend_patches(*shared, evaluator.noise_in_patches(cells), count)

    def places(
        self, block: Block, step: Step, axis: int, shift: int
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """``(grid, place, 8)`` indices of the patches that meet the core, in the block and in the core."""
        origin, extent = block.origin[axis], block.frames.shape[axis + 1]
        start, stop, _ = block.core[axis].indices(extent)
        leads = (origin + start - shift - self.offsets) % PATCH
        length = -(-(stop - start + leads.max()) // PATCH) * PATCH
        in_core = np.arange(length) - leads[:, None]
        firsts = origin + start - leads
        in_block = (
            np.stack([mirrored(first, first + length, step.volume_shape[axis]) for first in firsts]) - origin
        )
        needed = in_block.reshape(-1, PATCH)[in_core.reshape(-1, PATCH)[:, 0] < stop - start]
        if needed.min() < 0 or needed.max() >= extent:  # the kernels check no bounds
            raise ValueError(f"The block at {block.origin} lacks its halo of {self.halo(step)} voxels.")
        return in_block.reshape(self.grids, -1, PATCH), in_core.reshape(self.grids, -1, PATCH)


def _blending_windows(offsets: NDArray[np.int64]) -> NDArray[np.float32]:
    """``(grid, 8, 8)`` weights that favour a patch's middle, and add up to 1 at every voxel."""
    profile = np.sin(np.pi * (np.arange(PATCH) + 0.5) / PATCH)
    window = np.outer(profile, profile)
    total = np.sum([np.roll(window, offset, (0, 1)) for offset in offsets], axis=0)
    return np.array([window / np.roll(total, -offset, (0, 1)) for offset in offsets], np.float32)
