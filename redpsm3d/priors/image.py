"""A DnCNN on whole slices."""

from itertools import product
from math import isqrt
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .learned import MAX_NOISE, LearnedDenoiser
from .planes import mirrored, normal_axis, shifted_axes
from .protocol import Block, Step
from .weights import Weights

if TYPE_CHECKING:
    from torch import Tensor

MAX_FEATURES = 1_300_000
"""Features of one layer held at a time. Larger slices are taken in overlapping pieces."""


class ImageDenoiser(LearnedDenoiser):
    """The halo is the network's whole reach. ``float32`` declines bfloat16 on a CPU that has it."""

    def __init__(self, weights: Weights, device: str = "cpu", float32: bool = False) -> None:
        super().__init__(weights, device, float32)
        architecture = weights.architecture
        self.fold = architecture.fold
        self.margin = architecture.depth * self.fold
        self.reach = self.margin + self.fold - 1
        channels = max(architecture.width, 16)
        self.window = max(self.fold * isqrt(MAX_FEATURES // channels), 3 * self.margin + 2 * self.fold)
        self.working_bytes = max(self.working_bytes, 20 * channels * (self.window // self.fold) ** 2)

    def __call__(self, block: Block, step: Step) -> NDArray[np.float32]:
        denoised = block.frames[(slice(None), *block.core)].astype(np.float32)
        if step.sigma < np.finfo(np.float32).tiny or not denoised.size:
            return denoised
        normal, sigma = normal_axis(step), np.float32(step.sigma)
        slices = np.moveaxis(block.frames, normal + 1, 1)[:, block.core[normal]]
        core = np.moveaxis(denoised, normal + 1, 1)
        pieces = (self.pieces(block, step, axis, shift) for axis, shift in shifted_axes(step))
        evaluator = self.evaluator
        with evaluator.one_thread():
            for (rows, kept_rows, to_rows), (columns, kept_columns, to_columns) in product(*pieces):
                batch = max(1, self.window**2 // (len(rows) * len(columns)))
                for frame, first in product(range(len(core)), range(0, core.shape[1], batch)):
                    layers = slice(first, first + batch)
                    images = np.asarray(slices[frame, layers][:, rows[:, None], columns], np.float32) / sigma
                    noise = evaluator.noise_in_images(images)[:, kept_rows, kept_columns]
                    core[frame, layers, to_rows, to_columns] -= sigma * noise.clip(-MAX_NOISE, MAX_NOISE)
        return denoised

    def add_noise_estimate(self, slices: "Tensor", block: Block, step: Step, out: "Tensor") -> None:
        from .tensors import add_image_noise

        pieces = [self.pieces(block, step, axis, shift) for axis, shift in shifted_axes(step)]
        add_image_noise(self, slices, pieces, self.window, step.sigma, out)

    def pieces(
        self, block: Block, step: Step, axis: int, shift: int
    ) -> list[tuple[NDArray[np.int64], slice, slice]]:
        """Each piece's indices in the block, the part of its answer to keep, and its place in the core."""
        origin, extent = block.origin[axis], block.frames.shape[axis + 1]
        start, stop, _ = block.core[axis].indices(extent)
        length = self.window - 2 * self.reach
        pieces = []
        for low in range(start, stop, length):
            high = min(low + length, stop)
            # Cells lie on a grid of the whole volume.
            before = self.margin + (origin + low - shift) % self.fold
            after = self.margin + (shift - origin - high) % self.fold
            indices = mirrored(origin + low - before, origin + high + after, step.volume_shape[axis]) - origin
            if indices.min() < 0 or indices.max() >= extent:
                raise ValueError(f"The block at {block.origin} lacks its halo of {self.halo(step)} voxels.")
            kept = slice(before - self.fold, before - self.fold + high - low)
            pieces.append((indices, kept, slice(low - start, high - start)))
        return pieces
