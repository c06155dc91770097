"""The heart of the prior step on a GPU: a block goes up once, and only its new frames come back."""

from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray

from redpsm3d_kernels.cuda.backend import CudaBackend

from ..devices import backend
from ..priors import Block, Step
from ..priors.image import ImageDenoiser
from ..priors.patch import PatchDenoiser
from ..priors.tensors import denoise
from .model import TemporalModel
from .workspace import Floats


def denoise_nodes(
    denoiser: PatchDenoiser | ImageDenoiser,
    source: Block,
    pull: Floats | None,
    step: Step,
    model: TemporalModel,
    groups: list[NDArray[Any]],
    trust: float,
    nonnegative: bool,
) -> Floats:
    """Mix the channels of ``source`` into each group of nodes, denoise those, and mix them back."""
    import cupy

    gpu = cast(CudaBackend, backend("cuda"))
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
            to_nodes = shared(model.to_nodes[group])
            nodes: Any = torch.tensordot(to_nodes, channels, 1)
            clean = denoise(denoiser, Block(nodes, source.origin, source.core), step)
            if towards is not None:
                clean.flatten(1).addmm_(to_nodes, towards.flatten(1), beta=trust, alpha=1 - trust)
            if nonnegative:
                clean.clamp_(min=0)
            frames.flatten(1).addmm_(shared(model.from_nodes[:, group]), clean.flatten(1))
        return gpu.download(cupy.from_dlpack(frames))
