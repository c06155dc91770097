"""The heart of the prior step on a GPU: a block goes up once, and only its new frames come back."""

from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray

from redpsm3d_kernels.cuda.backend import CudaBackend
from redpsm3d_kernels.protocol import Doubles, Floats

from ..priors import Block, Step
from ..priors.image import ImageDenoiser
from ..priors.patch import PatchDenoiser
from ..priors.tensors import denoise
from ..runtime.devices import backend


def denoise_nodes(
    denoiser: PatchDenoiser | ImageDenoiser,
    source: Block,
    pull: Floats | None,
    step: Step,
    to_nodes: Doubles,
    from_nodes: Doubles,
    groups: list[NDArray[Any]],
    trust: float,
    nonnegative: bool,
) -> Floats:
    """Mix the channels of ``source`` into each group of nodes, denoise those, and mix them back."""
    import cupy

    gpu = cast(CudaBackend, backend(denoiser.device))
    # Both libraries work on this thread's stream, so neither can free or read what the other still writes.
    with (
        gpu.lane() as lane,
        torch.cuda.stream(torch.cuda.ExternalStream(lane.stream.ptr, gpu.index)),
        torch.inference_mode(),
    ):

        def shared(array: NDArray[Any]) -> torch.Tensor:
            return torch.from_dlpack(gpu.upload(np.asarray(array, np.float32)))

        channels, towards = shared(source.frames), None if pull is None else shared(pull)
        frames = channels.new_zeros(channels[(slice(None), *source.core)].shape)
        for group in groups:
            mixing = shared(to_nodes[group])
            nodes: Any = torch.tensordot(mixing, channels, 1)
            clean = denoise(denoiser, Block(nodes, source.origin, source.core), step)
            if towards is not None:
                clean.flatten(1).addmm_(mixing, towards.flatten(1), beta=trust, alpha=1 - trust)
            if nonnegative:
                clean.clamp_(min=0)
            frames.flatten(1).addmm_(shared(from_nodes[:, group]), clean.flatten(1))
        return gpu.download(cupy.from_dlpack(frames))
