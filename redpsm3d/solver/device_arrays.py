"""Taking a block to its denoiser's device, and the answer back. In a task on a GPU both are there already."""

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
