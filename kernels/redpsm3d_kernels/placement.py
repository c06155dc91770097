"""Where a thread's arrays are: on the host, or on a GPU that keeps a job's arrays between its tasks.

A stored value stays where it was made, and is fetched to where its reader works. So code that only knows NumPy can
read anything, as long as it runs on the host.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .cuda.tensors import GpuArrays

_THREAD = threading.local()


def own_gpu() -> "GpuArrays | None":
    """None if this thread works on the host."""
    return getattr(_THREAD, "gpu", None)


@contextmanager
def working_on(gpu: "GpuArrays | None") -> Iterator[None]:
    before, _THREAD.gpu = own_gpu(), gpu
    try:
        yield
    finally:
        _THREAD.gpu = before


@dataclass(frozen=True)
class OnGpu:
    """A stored value. Whoever wrote it has waited for its stream before anyone else reads it."""

    gpu: "GpuArrays"
    values: Any

    def __getitem__(self, part: Any) -> "OnGpu":
        return OnGpu(self.gpu, self.values[part])


def kept(values: Any) -> Any:
    """For a store in memory."""
    return OnGpu(gpu, gpu.upload(values).contiguous()) if (gpu := own_gpu()) else values


def fetched(stored: Any) -> Any:
    """Where this thread works. It may be the stored value itself."""
    gpu = own_gpu()
    if not isinstance(stored, OnGpu):
        return gpu.upload(stored) if gpu else stored
    if gpu is None:
        with stored.gpu.entered():
            return stored.gpu.download(stored.values)
    return stored.values if gpu is stored.gpu else gpu.from_peer(stored.values)
