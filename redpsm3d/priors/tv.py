"""Total variation, in space or in space and time."""

from dataclasses import dataclass, field
from itertools import product
from math import ceil, prod

import numpy as np
from numpy.typing import NDArray

from .protocol import Block, Step

FLOATS_PER_VOXEL = 10
MAX_VOXELS = 800_000
"""Held at a time, over all frames. Larger blocks are taken in overlapping pieces."""


@dataclass(frozen=True)
class TotalVariation:
    """A fixed number of steps towards the minimiser of ``|u - f|² / 2 + w TV(u)``, with isotropic TV.

    ``w`` is ``weight * sigma``, scaled by 2 / (number of axes). ``time_weight`` multiplies the differences
    between frames. Each step reaches one voxel further, so a halo of ``iterations`` is exact.
    """

    time_weight: float = 0.0
    weight: float = 0.75
    iterations: int = 6
    working_bytes: int = field(default=4 * FLOATS_PER_VOXEL * MAX_VOXELS, init=False, repr=False)
    couples_time: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "couples_time", self.time_weight > 0)

    def halo(self, step: Step) -> tuple[int, int, int]:
        z, y, x = (self.iterations if extent > 1 else 0 for extent in step.volume_shape)
        return z, y, x

    def __call__(self, block: Block, step: Step) -> NDArray[np.float32]:
        from .tv_kernel import denoise_tv

        denoised = block.frames[(slice(None), *block.core)].astype(np.float32)
        if step.sigma < np.finfo(np.float32).tiny or not denoised.size:
            return denoised
        group = len(denoised) if self.couples_time else 1
        axes = max(
            1.0, sum(min(extent - 1, 2) / 2 for extent in step.volume_shape)
        )  # two voxels: half an axis
        axes += self.time_weight**2 if group > 1 else 0
        scale = np.float32(self.weight * step.sigma * 2 / max(axes, 2))
        for pieces in product(*self._pieces(block, group)):
            source, kept, target = zip(*pieces, strict=True)
            for first in range(0, len(denoised), group):
                frames = slice(first, first + group)
                noisy = np.ascontiguousarray(block.frames[(frames, *source)] / scale, np.float32)
                smooth = denoise_tv(noisy, self.iterations, 1 / (4 * axes), float(self.time_weight))
                np.multiply(smooth[(slice(None), *kept)], scale, out=denoised[(frames, *target)])
        return denoised

    def _pieces(self, block: Block, frames: int) -> list[list[tuple[slice, slice, slice]]]:
        """Along each axis: a piece's place in the block, its part to keep, and its place in the core."""
        extents, reach = block.frames.shape[1:], self.iterations
        spans = [part.indices(extent)[:2] for part, extent in zip(block.core, extents, strict=True)]
        lengths = [stop - start for start, stop in spans]
        while (
            max(lengths) > 1
            and frames
            * prod(min(length + 2 * reach, extent) for length, extent in zip(lengths, extents, strict=True))
            > MAX_VOXELS
        ):
            if max(lengths) <= reach // 2:
                break  # hundreds of frames: the halos alone are past the limit
            longest = lengths.index(max(lengths))
            lengths[longest] = ceil(lengths[longest] / 2)
        pieces: list[list[tuple[slice, slice, slice]]] = [[], [], []]
        for axis, ((start, stop), length) in enumerate(zip(spans, lengths, strict=True)):
            for low in range(start, stop, length):
                high, first = min(low + length, stop), max(low - reach, 0)
                pieces[axis].append(
                    (
                        slice(first, high + reach),
                        slice(low - first, high - first),
                        slice(low - start, high - start),
                    )
                )
        return pieces
