"""The kernels' ``runs.py`` on tensors, for a task on a GPU. Patches are ``(patch, frame, pixel)``, in noise levels."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.patch_shape import PATCH
from redpsm3d_kernels.protocol import Floats
from redpsm3d_kernels.runs import BRIEF, LEAK, POWERS, STEEPER

from .patch import PatchDenoiser
from .planes import normal_axis
from .protocol import Block, Step
from .run_rules import noise_in_runs, price_of_a_run, weight_of_levels
from .sparing import sparing
from .tensors import Tiling, noise_in_patches


def _centred(patches: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Without their mean frame; that frame; and the inner products between the others."""
    means = patches.mean(1, keepdim=True)
    changes = (patches - means).contiguous()
    return changes, means.contiguous(), changes @ changes.transpose(1, 2)


def _run_of_each_frame(patches: Tensor, step: Step) -> Tensor:
    """Runs are numbered by patch, and then by time."""
    gpu, (count, frames, _), price = here(), patches.shape, price_of_a_run(step)
    firsts, prices = gpu.empty(count, frames), gpu.upload(np.array([price, price * BRIEF]))
    changes, _, gram = _centred(patches)
    levels = changes.sum(2, keepdim=True)
    gram.addcmul_(levels, levels.transpose(1, 2), value=weight_of_levels(step) / PATCH**2)
    gpu.launch("best_cuts", count, gram, prices, gpu.empty(count, 3, frames + 1), firsts, frames)
    return (firsts == torch.arange(frames, device=firsts.device)).flatten().cumsum(0).view(count, frames) - 1


def by_runs(
    noise_in: Callable[[Tensor], Tensor], patches: Tensor, run: Tensor, step: Step, caution: float = 1.0
) -> Tensor:
    """``noise_in`` takes ``(patch, 1, 8, 8)`` at unit noise. ``run`` numbers the run of each frame of each patch."""
    lengths = torch.bincount(run.flatten())[:, None]
    means = (
        patches.new_zeros(len(lengths), PATCH**2).index_add_(0, run.flatten(), patches.flatten(0, 1))
        / lengths
    )
    levels = caution * noise_in_runs(lengths, step)
    clean = means - levels * noise_in((means / levels).view(-1, 1, PATCH, PATCH)).flatten(1)
    own, rest = clean[run], patches - means[run]
    out = own.clone()
    for later, earlier in ((slice(1, None), slice(-1)), (slice(-1), slice(1, None))):
        step = own[:, earlier] - own[:, later]  # zero within a run
        share = (step * rest[:, later]).sum(2) / (step.square().sum(2) + 1) * float(STEEPER) - float(LEAK)
        out[:, later].addcmul_(step, share.clamp(0, 0.5)[..., None])
    return out


def denoise_by_segments(network: PatchDenoiser, block: Block, step: Step, caution: float) -> Tensor:
    frames, normal, places = torch.as_tensor(block.frames), normal_axis(step), network.places(block, step)
    planes = frames.movedim(normal + 1, 1)[:, block.core[normal]] / step.sigma
    out = frames.new_zeros(frames[:, *block.core].shape)
    core = out.movedim(normal + 1, 1)
    for grid, window in enumerate(here().upload(network.windows(step) * step.sigma)):
        tiling = Tiling.of(places, grid, core)
        patches = tiling.cut(planes).movedim(0, 3)
        stack = patches.reshape(-1, len(frames), PATCH**2)
        clean = by_runs(
            lambda means: noise_in_patches(network, means, 1.0, sparing()),
            stack,
            _run_of_each_frame(stack, step),
            step,
            caution,
        )
        core += tiling.joined(clean.reshape(patches.shape).movedim(3, 0) * window)
    return out


def main_changes(frames: Tensor, rows: NDArray[np.int64], columns: NDArray[np.int64], sigma: float) -> Floats:
    """Of the patches that these ``rows`` and ``columns`` of a slice make."""
    gpu, count, at = here(), len(frames), np.arange(len(frames))
    tiling = Tiling.at(rows.reshape(-1, PATCH), columns.reshape(-1, PATCH), frames, [])
    patches = tiling.cut(frames).reshape(count, -1, PATCH**2).transpose(0, 1) / sigma
    start, found = gpu.constant(at / count + at * at * 0.618 % 1), gpu.empty(len(patches), 4)
    work = gpu.empty(len(patches), 2, count)
    gpu.launch("main_changes", len(patches), *_centred(patches), start, work, found, count, POWERS)
    return gpu.download(found).reshape(len(rows) // PATCH, -1, 4)
