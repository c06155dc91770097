"""PyTorch's part of the GPU path, on CPU tensors."""

from contextlib import contextmanager

import pytest
import torch

from redpsm3d.priors import inference, loading

from .streams import current_stream


def _refuse(*_, **__):
    raise TypeError("NumPy cannot read a GPU's tensor")


@contextmanager
def emulated_torch():
    """Networks for any device run on the CPU in float32. Yields the streams that PyTorch was put on."""
    evaluator, entered = inference.Evaluator, []

    @contextmanager
    def stream(pointer):
        assert pointer == current_stream().ptr, "PyTorch and CuPy must share the thread's stream"
        entered.append(pointer)
        yield

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inference, "Evaluator", lambda weights, *_: evaluator(weights, "cpu", True))
        patch.setattr(torch.Tensor, "__array__", _refuse)
        patch.setattr(torch.version, "cuda", "12.9")
        patch.setattr(torch.cuda, "is_available", lambda: True)
        patch.setattr(torch.cuda, "ExternalStream", lambda stream_ptr, device: stream_ptr)
        patch.setattr(torch.cuda, "stream", stream)
        loading._load_network.cache_clear()
        try:
            yield entered
        finally:
            loading._load_network.cache_clear()
