"""PyTorch's part of the GPU path, on CPU tensors."""

from contextlib import contextmanager

import pytest
import torch

from redpsm3d.priors import inference, loading
from redpsm3d_kernels.cuda.tensors import GpuArrays

from .placement import Placed
from .streams import current_stream


def _refuse(*_, **__):
    raise TypeError("NumPy cannot read a GPU's tensor")


@contextmanager
def emulated_torch():
    """Networks for any device run on the CPU in float32. Yields the streams that PyTorch was put on."""
    entered = []

    @contextmanager
    def stream(own):
        pointer, index = own
        assert pointer == current_stream().ptr, "PyTorch and CuPy must share the thread's stream"
        entered.append(pointer)
        with Placed(index):
            yield

    class Evaluator(inference.Evaluator):
        def __init__(self, weights, device, _):
            with Placed(index_of(device)):
                super().__init__(weights, device, True)

        @contextmanager
        def one_thread(self):
            with Placed(index_of(self.device)), super().one_thread():
                yield

    def index_of(device):
        return torch.device(device).index or 0

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inference, "Evaluator", Evaluator)
        patch.setattr(torch.Tensor, "__array__", _refuse)
        patch.setattr(torch.version, "cuda", "12.9")
        patch.setattr(torch.cuda, "is_available", lambda: True)
        patch.setattr(torch.cuda, "ExternalStream", lambda stream_ptr, device: (stream_ptr, device))
        patch.setattr(torch.cuda, "synchronize", lambda _: None)
        patch.setattr(torch.cuda, "memory_reserved", lambda _: 0)
        own = property(lambda gpu: torch.device("cuda", gpu.backend.index), lambda *_: None)
        patch.setattr(GpuArrays, "device", own, raising=False)
        patch.setattr(torch.cuda, "stream", stream)
        loading._load_network.cache_clear()
        try:
            yield entered
        finally:
            loading._load_network.cache_clear()
