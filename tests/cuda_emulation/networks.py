"""PyTorch's part of the GPU path, on CPU tensors."""

from contextlib import contextmanager, nullcontext

import pytest
import torch

from redpsm3d.priors import inference, loading
from redpsm3d_kernels.cuda.tensors import GpuArrays

from .placement import Placed
from .streams import current_stream


def _refuse(*_, **__):
    raise TypeError("NumPy cannot read a GPU's tensor")


@contextmanager
def emulated_torch(placed=True):
    """Networks for any device run on the CPU in float32. Yields the streams that PyTorch was put on.

    Unless ``placed``, tensors do not know their device, which costs less time.
    """
    evaluator, entered = inference.Evaluator, []

    @contextmanager
    def stream(own):
        pointer, index = own
        assert pointer == current_stream().ptr, "PyTorch and CuPy must share the thread's stream"
        entered.append(pointer)
        with Placed(index) if placed else nullcontext():
            yield

    class Evaluator(evaluator):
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
        patch.setattr(
            inference,
            "Evaluator",
            Evaluator if placed else lambda weights, *_: evaluator(weights, "cpu", True),
        )
        patch.setattr(torch.Tensor, "__array__", _refuse)
        patch.setattr(torch.version, "cuda", "12.9")
        patch.setattr(torch.cuda, "is_available", lambda: True)
        patch.setattr(torch.cuda, "ExternalStream", lambda stream_ptr, device: (stream_ptr, device))
        patch.setattr(torch.cuda, "synchronize", lambda _: None)
        patch.setattr(torch.cuda, "memory_reserved", lambda _: 0)
        own = property(lambda gpu: torch.device("cuda", gpu.backend.index), lambda *_: None)
        if placed:
            patch.setattr(GpuArrays, "device", own, raising=False)
        patch.setattr(torch.cuda, "stream", stream)
        loading._load_network.cache_clear()
        try:
            yield entered
        finally:
            loading._load_network.cache_clear()
