"""The few operations of the prior step that differ between a CPU and a GPU."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from redpsm3d_kernels import memory
from redpsm3d_kernels.mixing import mix
from redpsm3d_kernels.protocol import Doubles, Floats

from ..priors import Block, Denoiser, Step
from ..priors.learned import LearnedDenoiser


class Arrays(Protocol):
    """Stacks of volumes ``(k, z, y, x)`` on one device."""

    cached: bool
    """Whether work is quicker in pieces that fit a processor's cache."""

    def upload(self, array: Floats) -> Any: ...

    def download(self, array: Any) -> Floats: ...

    def empty(self, *shape: int) -> Any: ...

    def mix(self, matrix: Doubles, source: Any, target: Any, adding: bool, lowest: float = -np.inf) -> None:
        """Write or add ``matrix @ max(source, lowest)`` to ``target``."""
        ...

    def denoise(self, denoiser: Denoiser, block: Block, step: Step) -> Any: ...


class _HostArrays:
    cached = True
    empty = staticmethod(memory.empty)
    mix = staticmethod(mix)

    def upload(self, array: Floats) -> Floats:
        return array

    def download(self, array: Floats) -> Floats:
        return array

    def denoise(self, denoiser: Denoiser, block: Block, step: Step) -> Floats:
        return denoiser(block, step)


@contextmanager
def arrays_for(denoiser: object) -> Iterator[Arrays]:
    """Those of the device on which this denoiser runs."""
    if isinstance(denoiser, LearnedDenoiser) and denoiser.device != "cpu":
        from .gpu_arrays import gpu_arrays

        with gpu_arrays(denoiser.device) as arrays:
            yield arrays
    else:
        yield _HostArrays()


def on_its_device(denoiser: Denoiser, block: Block, step: Step) -> Floats:
    """Denoise a block of the host, and bring the answer back."""
    with arrays_for(denoiser) as arrays:
        there = replace(
            block, frames=arrays.upload(block.frames), guides=tuple(map(arrays.upload, block.guides))
        )
        return arrays.download(arrays.denoise(denoiser, there, step))
