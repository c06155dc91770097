"""The prior step's arrays on a GPU: a block goes up once, and only its new frames come back."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray

from redpsm3d_kernels.cuda.backend import CudaBackend
from redpsm3d_kernels.protocol import Doubles, Floats

from ..priors import Block, Step
from ..priors.tensors import denoise
from ..runtime.devices import backend


@dataclass
class GpuArrays:
    """PyTorch's tensors, moved by CuPy."""

    gpu: CudaBackend
    cached: bool = False

    def upload(self, array: NDArray[Any]) -> torch.Tensor:
        return torch.from_dlpack(self.gpu.upload(np.asarray(array, np.float32)))

    def download(self, array: torch.Tensor) -> Floats:
        import cupy

        return self.gpu.download(cupy.from_dlpack(array))

    def empty(self, *shape: int) -> torch.Tensor:
        return torch.from_dlpack(self.gpu.zeros(shape))

    def mix(
        self,
        matrix: Doubles,
        source: torch.Tensor,
        target: torch.Tensor,
        adding: bool,
        lowest: float = -np.inf,
    ) -> None:
        mixed = torch.tensordot(
            self.upload(matrix), source if lowest == -np.inf else source.clamp(min=lowest), 1
        )
        (target.add_ if adding else target.copy_)(mixed)

    def denoise(self, denoiser: Any, block: Block, step: Step) -> torch.Tensor:
        return denoise(denoiser, block, step)


@contextmanager
def gpu_arrays(device: str) -> Iterator[GpuArrays]:
    """Both libraries work on this thread's stream, so neither can free or read what the other still writes."""
    gpu = cast(CudaBackend, backend(device))
    with (
        gpu.lane() as lane,
        torch.cuda.stream(torch.cuda.ExternalStream(lane.stream.ptr, gpu.index)),
        torch.inference_mode(),
    ):
        yield GpuArrays(gpu)
