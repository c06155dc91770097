"""The prior for resting matter on one slice ``(knot, y, x)``, as tensors that keep their gradients."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from redpsm3d_kernels import memory, runs
from redpsm3d_kernels.patch_shape import PATCH

from ..priors import Step
from ..priors.network import DnCNN, fastest_dtype
from ..priors.patch import blending_windows
from ..priors.planes import mirrored
from ..priors.run_rules import price_of_a_run, weight_of_levels
from ..priors.run_tensors import by_runs


def _noise(network: DnCNN, patches: Tensor) -> Tensor:
    return network.forward(patches[:, 0], fastest_dtype("cpu"))


def _runs_of(patches: Tensor, step: Step) -> Tensor:
    count, frames, _ = patches.shape
    values = memory.read_only(patches.detach().transpose(0, 1).reshape(frames, -1).numpy())
    most, pixels = count * frames, np.arange(PATCH)
    found = runs.Runs(
        memory.empty(most, runs.PIXELS), np.empty(most, np.int32), np.empty(count + 1, np.int32)
    )
    source = runs.Planes(values, runs.PIXELS * np.arange(count), PATCH * pixels, pixels)
    scales = np.array([1, price_of_a_run(step), weight_of_levels(step)], np.float32)
    scratch = (runs.room_for(frames), np.empty(frames, np.int64))
    runs.find(source, (0, 0), np.ones((count, 1, 1), bool), *scales, found, *scratch)
    return torch.repeat_interleave(torch.tensor(found.lengths[: found.firsts[-1]]).long()).view(count, frames)


def by_segments(network: DnCNN, frames: Tensor, step: Step) -> Tensor:
    """As ``SegmentDenoiser``, but with grids at random. The change points have no gradient."""
    count, height, width = frames.shape
    shifts = np.random.default_rng([step.seed, step.iteration, 0]).integers(PATCH, size=2)
    offsets, total = (0,) if step.light else (0, PATCH // 2), torch.zeros_like(frames)
    for offset, window in zip(offsets, blending_windows(offsets), strict=True):
        top, left = ((shifts + offset) % PATCH).tolist()
        down, across = -(-(height + top) // PATCH), -(-(width + left) // PATCH)
        padded = frames[:, mirrored(-top, PATCH * down - top, height)]
        padded = padded[..., mirrored(-left, PATCH * across - left, width)] / step.sigma
        patches = padded.reshape(count, down, PATCH, across, PATCH).permute(1, 3, 0, 2, 4)
        stack = patches.reshape(-1, count, PATCH**2)
        clean = by_runs(partial(_noise, network), stack, _runs_of(stack, step), step)
        joined = (
            (clean.view(patches.shape) * torch.tensor(window)).permute(2, 0, 3, 1, 4).reshape(padded.shape)
        )
        total = total + joined[:, top : top + height, left : left + width]
    return total * step.sigma
