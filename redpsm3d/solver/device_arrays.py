"""Taking a block to its denoiser's device in layers, and the answer back. In a task on a GPU both are there already."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.placement import own_gpu
from redpsm3d_kernels.protocol import Floats

from ..priors import Block, Step
from ..priors.learned import LearnedDenoiser
from ..runtime.devices import gpu_arrays
from ..storage.tiling import Region, corner_of, shape_of, split, widened, within


@contextmanager
def arrays_for(denoiser: object) -> Iterator[Any]:
    """The ``HostArrays`` or ``GpuArrays`` of the device on which this denoiser runs."""
    if isinstance(denoiser, LearnedDenoiser) and denoiser.device != "cpu" and not own_gpu():
        with gpu_arrays(denoiser.device).entered() as arrays:
            yield arrays
    else:
        yield here()


def brought_back(arrays: Any, values: Any) -> Floats:
    """From ``arrays_for`` to where the task works."""
    return values if arrays is here() else arrays.download(values)


def denoised(denoiser: Any, block: Block, step: Step) -> Any:
    """Of a block that is on the denoiser's device."""
    if isinstance(block.frames, np.ndarray):
        return denoiser(block, step)
    from ..priors.tensors import denoise

    return denoise(denoiser, block, step)


def on_its_device(denoiser: Any, block: Block, step: Step) -> Floats:
    with arrays_for(denoiser) as arrays:
        there = replace(
            block, frames=arrays.upload(block.frames), guides=tuple(map(arrays.upload, block.guides))
        )
        return brought_back(arrays, denoised(denoiser, there, step))


def group_voxels() -> int:
    """The denoiser gets several frames at a time, up to this many voxels."""
    return 1 << (25 if own_gpu() else 20)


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
