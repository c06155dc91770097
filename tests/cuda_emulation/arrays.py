"""Device arrays, which the host can reach only through copies."""

import math

import numpy as np

from .streams import current_stream

_GUARD = 256  # floats of NaN on both sides of an array, to show stray reads and writes
_NAN = np.uint32(0x7FA00001)  # signalling, so that even adding to it changes its bits


class Array:
    def __init__(self, values, guards=()):
        assert values.flags.c_contiguous and values.dtype == np.float32
        self.values, self.guards, self.data = values, guards, Pointer(values)
        self.shape, self.size, self.nbytes = values.shape, values.size, values.nbytes

    @property
    def is_shared(self):
        """With PyTorch, which on a CPU works at once. So whatever touches this array must too."""
        return not self.guards

    def __getitem__(self, part):
        return Array(self.values[part], self.guards)

    def reshape(self, *shape):
        return Array(self.values.reshape(*shape), self.guards)

    def set(self, arr, stream):
        assert (arr.shape, arr.dtype) == (self.shape, np.float32)
        stream.enqueue(lambda: np.copyto(self.values, arr), at_once=self.is_shared)

    def get(self, stream, out, blocking):
        assert (out.shape, out.dtype) == (self.shape, np.float32) and not blocking
        stream.enqueue(lambda: np.copyto(out, self.values), at_once=self.is_shared)

    def check_guards(self):
        assert all((guard == _NAN).all() for guard in self.guards), "a kernel wrote outside an array"

    def __dlpack__(self, **options):
        current_stream().synchronize()  # PyTorch on the CPU works at once, so what precedes it must be done
        return self.values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.values.__dlpack_device__()


class Pointer:
    def __init__(self, values):
        self.bytes = values.reshape(-1).view(np.uint8)

    def copy_from_device_async(self, src, size):
        current_stream().enqueue(lambda: np.copyto(self.bytes[:size], src.bytes[:size]))


def empty(shape, dtype):
    memory = np.full(math.prod(shape) + 2 * _GUARD, _NAN)
    return Array(memory[_GUARD:-_GUARD].view(dtype).reshape(shape), (memory[:_GUARD], memory[-_GUARD:]))


def zeros(shape, dtype):
    array = empty(shape, dtype)
    current_stream().enqueue(lambda: array.values.fill(0))
    return array


def from_dlpack(array):
    return Array(np.from_dlpack(array))
