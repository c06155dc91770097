"""From one tile of a global basis, with its halo, through the denoiser and back."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Floats

from ...priors import Block, Denoiser, Step, load_denoiser
from ...priors.learned import LearnedDenoiser
from ...storage.tiling import Grid, Region, corner_of, shape_of, whole, widened, within
from ..device_arrays import arrays_for, brought_back, denoised, group_voxels, layers
from ..problem import Denoised, Prior
from ..sums import Sum
from .model import GlobalModel

_CACHE_LINE = 16  # voxels


@dataclass(frozen=True)
class NodeDenoiser:
    """See ``ChunkDenoiser``."""

    prior: Prior
    model: GlobalModel
    trust: float
    """λ / (λ + β)."""

    def __call__(self, step: Step, noisy: Sum, previous: Sum, chunks: Grid, index: int) -> Denoised:
        source, pull = (noisy, None) if self.prior.form == "pnp" else (previous, noisy)
        frames = _denoise_nodes(self.prior, self.model, step, source, pull, self.trust, chunks[index])
        return Denoised(frames, np.ones((), np.float32))


def _denoise_nodes(
    prior: Prior, model: GlobalModel, step: Step, noisy: Sum, pull: Sum | None, trust: float, chunk: Region
) -> Floats:
    """The channels of ``D(noisy)``, or with ``pull`` of ``trust · D(noisy) + (1 − trust) · pull``.

    They are mixed into the frames at the nodes, which are denoised and mixed back.
    """
    denoiser = load_denoiser(prior.denoiser, prior.own_device)
    assert denoiser is not None
    halo, lowest = denoiser.halo(step), 0 if prior.nonnegative else -np.inf
    wide = widened(chunk[1:], halo, step.volume_shape)
    place: Any = (corner_of(wide), within(chunk[1:], wide))
    with arrays_for(denoiser) as arrays:
        source = Block(arrays.upload(noisy.read((chunk[0], *wide))), *place)
        towards = None if pull is None else arrays.upload(pull.read(chunk))
        frames = arrays.empty(*shape_of(chunk))
        parts, groups = (
            [(whole(shape_of(chunk[1:])), source)],
            _groups(model, denoiser, math.prod(shape_of(wide))),
        )
        if arrays.cached and isinstance(denoiser, LearnedDenoiser):
            parts = list(layers(source, halo, group_voxels() // len(model.to_nodes), _CACHE_LINE))
            groups = [np.concatenate(groups)]
        for part, block in parts:
            for index, group in enumerate(groups):
                nodes = arrays.empty(len(group), *block.frames.shape[1:])
                arrays.mix(model.to_nodes[group], block.frames, nodes, False)
                clean = denoised(denoiser, replace(block, frames=nodes), step)
                if towards is not None:
                    nodes, clean = clean, arrays.empty(*clean.shape)
                    arrays.mix(trust * np.eye(len(group)), nodes, clean, False)
                    arrays.mix((1 - trust) * model.to_nodes[group], towards[:, *part], clean, True)
                arrays.mix(model.from_nodes[:, group], clean, frames[:, *part], index > 0, lowest)
        return brought_back(arrays, frames)


def _groups(model: GlobalModel, denoiser: Denoiser, voxels: int) -> list[NDArray[np.int64]]:
    """The nodes that are denoised together."""
    nodes = np.arange(len(model.to_nodes))
    if denoiser.couples_time:
        return [nodes[part :: model.parts] for part in range(model.parts)]
    return np.array_split(nodes, min(math.ceil(len(nodes) * voxels / group_voxels()), len(nodes)))
