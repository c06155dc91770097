"""A DnCNN on overlapping 8×8 patches."""

from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.patch_shape import PATCH, PATCH_HALO

from .learned import MAX_NOISE, LearnedDenoiser
from .planes import mirrored, normal_axis, shifted_axes
from .protocol import Block, Step
from .sparing import Sparing, sparing
from .weights import Weights, check_count

if TYPE_CHECKING:
    from torch import Tensor

    from redpsm3d_kernels.patches import Rule
    from redpsm3d_kernels.winograd import Network

GRIDS = 2

Indices = NDArray[np.int64]


class PatchDenoiser(LearnedDenoiser):
    """Blend ``grids`` interleaved tilings by patches, which lie on the whole volume and move every iteration.

    The cost is proportional to ``grids``; a light step has half as many. ``float32`` declines bfloat16 where
    PyTorch would use it.
    """

    reach = PATCH_HALO

    def __init__(
        self, weights: Weights, device: str = "cpu", grids: int = GRIDS, float32: bool = False
    ) -> None:
        super().__init__(weights, device, float32)
        self.grids = check_count("grids", grids, 1, PATCH)
        self.pair = [PatchDenoiser(network, device, grids, float32) for network in weights.pair or ()]
        self.rest = PatchDenoiser(weights.rest, device, grids, float32) if weights.rest else None

    def _offsets(self, step: Step) -> Indices:
        grids = -(-self.grids // 2) if step.light else self.grids
        return np.rint(np.arange(grids) * PATCH / grids).astype(np.int64)

    def windows(self, step: Step) -> NDArray[np.float32]:
        return blending_windows(tuple(self._offsets(step).tolist()))

    @property
    def needs_torch(self) -> bool:
        """On a CPU, a network on 2×2 cells runs in a kernel of ours that is several times as fast."""
        return self.device != "cpu" or self.weights.architecture.fold != 2

    def __call__(self, block: Block, step: Step) -> NDArray[np.float32]:
        if len(block.guides) != self.weights.architecture.guides:  # the kernels check no bounds
            raise ValueError(f"The network takes {self.weights.architecture.guides} guides.")
        noisy = block.frames[(slice(None), *block.core)]
        if step.sigma < np.finfo(np.float32).tiny or not noisy.size:
            return noisy.astype(np.float32)
        if self.needs_torch:
            from .tensors import denoise_array

            return denoise_array(self, block, step)
        from redpsm3d_kernels import patches

        normal = normal_axis(step)
        (rows, row_starts), (columns, column_starts) = self.places(block, step)
        slices = np.arange(block.frames.shape[normal + 1])[block.core[normal]]
        core = [
            np.arange(len(slices)),
            np.arange(len(rows) - 2 * PATCH_HALO),
            np.arange(len(columns) - 2 * PATCH_HALO),
        ]
        denoised = np.empty(noisy.shape, np.float32)
        inputs = np.stack([block.frames, *block.guides]) if block.guides else block.frames[None]
        patches.denoise(
            np.asarray(inputs, np.float32).reshape(len(inputs), -1),
            flat_offsets(block.frames.shape, normal, slices, rows, columns),
            denoised.reshape(-1),
            flat_offsets(noisy.shape, normal, *core),
            np.column_stack([row_starts, column_starts]),
            self.windows(step),
            self._rule(step.sigma, self._sparing(step)),
            self._network,
        )
        return denoised

    def on_stack(self, stack: NDArray[np.float32], levels: NDArray[np.float32]) -> NDArray[np.float32]:
        """Denoise separate patches ``(patch, pixel)``, each with its own level of noise, in our kernel."""
        from redpsm3d_kernels import patches

        return patches.denoise_stack(stack, levels, self._rule(1, sparing()), self._network)

    def _sparing(self, step: Step) -> Sparing:
        return sparing(self.weights.architecture.guides > 0, step.rows_are_frames)

    def _rule(self, sigma: float, spared: Sparing) -> "Rule":
        from redpsm3d_kernels.patches import Rule

        numbers = np.array([sigma, *spared, MAX_NOISE], np.float32)
        return Rule._make([*numbers, self.weights.architecture.predict == "direct"])

    def add_noise_estimate(self, slices: "Tensor", block: Block, step: Step, out: "Tensor") -> None:
        from .tensors import add_patch_noise

        places, windows = self.places(block, step), self.windows(step)
        add_patch_noise(self, slices, places, windows, step.sigma, self._sparing(step), out)

    @cached_property
    def _network(self) -> "Network":
        from redpsm3d_kernels.winograd import pack

        return pack(self.weights.layers())

    def places(self, block: Block, step: Step) -> list[tuple[Indices, Indices]]:
        """Along the plane's rows and columns: the block's indices of the core with its halo, mirrored at the
        volume's faces; and where among those each grid's first patch starts."""
        places = []
        for axis, shift in shifted_axes(step):
            origin, extent = block.origin[axis], block.frames.shape[axis + 1]
            start, stop, _ = block.core[axis].indices(extent)
            indices = (
                mirrored(origin + start - PATCH_HALO, origin + stop + PATCH_HALO, step.volume_shape[axis])
                - origin
            )
            if indices.min() < 0 or indices.max() >= extent:  # the kernels check no bounds
                raise ValueError(f"The block at {block.origin} lacks its halo of {self.halo(step)} voxels.")
            places.append((indices, PATCH_HALO - (origin + start - shift - self._offsets(step)) % PATCH))
        return places


def flat_offsets(
    shape: tuple[int, ...], normal: int, slices: Indices, rows: Indices, columns: Indices
) -> tuple[Indices, Indices, Indices]:
    """In a C-contiguous ``(frame, z, y, x)``: of these slices in every frame, and of their rows and columns."""
    frames, depth, height, width = shape
    strides = [height * width, width, 1]
    across = strides.pop(normal)
    starts = np.add.outer(np.arange(frames) * depth * height * width, slices * across)
    return starts.ravel(), rows * strides[0], columns * strides[1]


@cache
def blending_windows(offsets: tuple[int, ...]) -> NDArray[np.float32]:
    """``(grid, 8, 8)`` weights that favour a patch's middle, and add up to 1 at every voxel."""
    profile = np.sin(np.pi * (np.arange(PATCH) + 0.5) / PATCH)
    window = np.outer(profile, profile)
    total = np.sum([np.roll(window, offset, (0, 1)) for offset in offsets], axis=0)
    return np.array([window / np.roll(total, -offset, (0, 1)) for offset in offsets], np.float32)
