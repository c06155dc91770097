"""Which processor runs the kernels."""

from functools import cache

from redpsm3d_kernels.protocol import Backend


@cache
def backend(device: str) -> Backend:
    """This process's projector for ``"cpu"`` or ``"cuda"``."""
    from redpsm3d_kernels.cpu import CpuBackend

    return CpuBackend()


def choose_device(requested: str) -> str:
    return "cpu"
