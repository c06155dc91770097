"""The learned denoisers on PyTorch tensors, so that a block can stay on a GPU.

They use the grids, windows and pieces of the Numba path and give its answer. They run on CPU tensors too.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from redpsm3d_kernels.patch_shape import PATCH, PATCH_HALO
from redpsm3d_kernels.placement import own_gpu

from .learned import MAX_NOISE, LearnedDenoiser
from .planes import normal_axis
from .protocol import Block, Step
from .sparing import Sparing

_VOXELS_AT_ONCE = (1 << 18, 1 << 21, 1 << 24)  # by ``_room``
_FEATURES_AT_ONCE = (200_000, 12_800_000, 76_800_000)  # of a layer; the first fits a second-level cache
_BATCH_STEP = 256  # cuDNN plans anew for every shape that it meets
_LARGEST_BATCH = 255 * _BATCH_STEP  # older versions of it take at most 65,535


def _room(denoiser: LearnedDenoiser) -> int:
    """0 on a CPU, 1 on a GPU that several threads feed, and 2 on one that the task has to itself."""
    return 2 if own_gpu() else int(denoiser.device != "cpu")


def denoise(denoiser: LearnedDenoiser, block: Block, step: Step) -> Tensor:
    """``denoiser(block, step)``, for a block whose frames are a tensor on the denoiser's device."""
    frames = torch.as_tensor(block.frames)
    denoised = frames[(slice(None), *block.core)].clone(memory_format=torch.contiguous_format)
    if step.sigma < np.finfo(np.float32).tiny or not denoised.numel():
        return denoised
    normal = normal_axis(step)
    inputs = torch.stack([frames, *map(torch.as_tensor, block.guides)]) if block.guides else frames[None]
    slices = inputs.movedim(normal + 2, 2)[:, :, block.core[normal]].flatten(1, 2).movedim(0, 1)
    core = denoised.movedim(normal + 1, 1)
    noise = frames.new_zeros((len(slices), *core.shape[2:]))
    denoiser.add_noise_estimate(slices, block, step, noise)
    core.sub_(noise.view(core.shape), alpha=step.sigma)
    return denoised


def denoise_array(denoiser: LearnedDenoiser, block: Block, step: Step) -> NDArray[np.float32]:
    """``denoise`` for a block in the host's memory."""
    with denoiser.evaluator.one_thread():
        inputs: list[Any] = [
            torch.tensor(array, dtype=torch.float32, device=denoiser.device)
            for array in (block.frames, *block.guides)
        ]
        return (
            denoise(denoiser, replace(block, frames=inputs[0], guides=tuple(inputs[1:])), step).cpu().numpy()
        )


def add_image_noise(
    denoiser: LearnedDenoiser,
    slices: Tensor,
    pieces: list[list[tuple[NDArray[np.int64], slice, slice]]],
    window: int,
    sigma: float,
    out: Tensor,
) -> None:
    """``pieces`` are those of ``ImageDenoiser.pieces``, along rows and along columns."""
    for (rows, kept_rows, to_rows), (columns, kept_columns, to_columns) in product(*pieces):
        down, across = (torch.as_tensor(indices, device=out.device) for indices in (rows, columns))
        batch = max(1, window**2 // (len(rows) * len(columns)))
        for part, target in zip(slices.split(batch), out.split(batch), strict=True):
            noise = denoiser.evaluator.noise_in_tensor(part[:, 0, down[:, None], across] / sigma)
            target[:, to_rows, to_columns] += noise[:, kept_rows, kept_columns].clamp(-MAX_NOISE, MAX_NOISE)


@dataclass(frozen=True)
class Tiling:
    """One grid of patches, over the last two axes."""

    down: Tensor
    across: Tensor
    core: list[slice]

    @classmethod
    def of(
        cls, places: list[tuple[NDArray[np.int64], NDArray[np.int64]]], grid: int, core: Tensor
    ) -> "Tiling":
        indices, kept = [], []
        for (padded, starts), length in zip(places, core.shape[-2:], strict=True):
            firsts, lead = np.arange(starts[grid], length + PATCH_HALO, PATCH), PATCH_HALO - int(starts[grid])
            indices.append(padded[firsts[:, None] + np.arange(PATCH)])
            kept.append(slice(lead, lead + length))
        return cls.at(indices[0], indices[1], core, kept)

    @classmethod
    def at(
        cls, rows: NDArray[np.int64], columns: NDArray[np.int64], beside: Tensor, core: list[slice]
    ) -> "Tiling":
        """From the ``(patch, 8)`` places along each axis."""
        down, across = rows[:, None, :, None], columns[None, :, None, :]
        return cls(
            torch.as_tensor(down, device=beside.device), torch.as_tensor(across, device=beside.device), core
        )

    def cut(self, planes: Tensor) -> Tensor:
        """``(..., row of patches, column of patches, 8, 8)``."""
        return planes[..., self.down, self.across]

    def joined(self, patches: Tensor) -> Tensor:
        return patches.transpose(-3, -2).flatten(-2).flatten(-3, -2)[..., self.core[0], self.core[1]]


def add_patch_noise(
    denoiser: LearnedDenoiser,
    slices: Tensor,
    places: list[tuple[NDArray[np.int64], NDArray[np.int64]]],
    windows: NDArray[np.float32],
    sigma: float,
    spared: Sparing,
    out: Tensor,
) -> None:
    """``places`` and ``windows`` are those of ``PatchDenoiser``."""
    batch = max(1, _VOXELS_AT_ONCE[_room(denoiser)] // slices[0].numel())
    for grid, window in enumerate(torch.as_tensor(windows, device=out.device)):
        tiling = Tiling.of(places, grid, out)
        for part, target in zip(slices.split(batch), out.split(batch), strict=True):
            # (slice, row of patches, column of patches, input, 8, 8)
            patches = tiling.cut(part).movedim(1, 3)
            noise = noise_in_patches(denoiser, patches.flatten(0, 2), sigma, spared)
            target += tiling.joined(noise.unflatten(0, patches.shape[:3]) * window)


def noise_in_patches(denoiser: LearnedDenoiser, patches: Tensor, sigma: float, spared: Sparing) -> Tensor:
    """In units of its level."""
    noisy, guides = (patches[:, 0] - patches[:, 0].mean((1, 2), keepdim=True)) / sigma, patches[:, 1:] / sigma
    noise = left = noisy
    if spared.faint:
        row = noisy.mean(1, keepdim=True)
        variance = row.square().mean(2, keepdim=True)
        noise, left = noisy - row * variance / (variance + spared.faint), noisy - row
    power = (left.square() + spared.guides * guides.square().sum(1)).mean((1, 2))
    gates = ((power.sqrt() - spared.flat) / (spared.textured - spared.flat)).clamp(max=1)
    textured, evaluator = torch.nonzero(gates > 0)[:, 0], denoiser.evaluator
    features = (PATCH // evaluator.architecture.fold) ** 2 * max(evaluator.architecture.width, 16)
    batch = max(_FEATURES_AT_ONCE[_room(denoiser)] // features // 16, 1) * 16
    batch = min(batch, _LARGEST_BATCH)
    for start in range(0, len(textured), batch):
        chosen = textured[start : start + batch]
        padded = torch.cat([chosen, chosen.new_zeros(-len(chosen) % min(_BATCH_STEP, batch))])
        estimate = evaluator.network(
            noisy[padded], evaluator.dtype, guides[padded] if guides.numel() else None
        )
        estimate = estimate[: len(chosen)].clamp(-MAX_NOISE, MAX_NOISE)
        noise[chosen] = torch.lerp(noise[chosen], estimate, gates[chosen, None, None])
    return noise
