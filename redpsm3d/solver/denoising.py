"""From one tile of a global basis, with its halo, through the denoiser and back."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.placement import own_gpu
from redpsm3d_kernels.protocol import Floats

from ..priors import Block, Denoiser, Step, load_denoiser
from ..priors.learned import LearnedDenoiser
from ..storage.tiling import Region, corner_of, shape_of, split, whole, widened, within
from .device_arrays import arrays_for, brought_back, denoised
from .model import GlobalModel
from .problem import Prior
from .sums import Sum

_CACHE_LINE = 16  # voxels


def group_voxels() -> int:
    """The denoiser gets several frames at a time, up to this many voxels."""
    return 1 << (25 if own_gpu() else 20)


def denoise_nodes(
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


def layers(
    block: Block, halo: tuple[int, ...], voxels: int, narrowest: int
) -> Iterator[tuple[Region, Block]]:
    """Parts of the core, each with its block, cut along the axis that needs no halo; along x, not under ``narrowest``.

    All nodes of such a layer are made, denoised and mixed back while it is in the cache.
    """
    shape, axis = shape_of(block.core), halo.index(0)
    box = list(shape)
    box[axis] = max(voxels * shape[axis] // math.prod(block.frames.shape[1:]), narrowest if axis == 2 else 1)
    for core in split(block.core, box):
        wide = widened(core, halo, block.frames.shape[1:])
        origin: Any = tuple(np.add(block.origin, corner_of(wide)).tolist())
        inner: Any = within(core, wide)
        yield (
            within(core, block.core),
            replace(block, frames=block.frames[:, *wide], origin=origin, core=inner),
        )
