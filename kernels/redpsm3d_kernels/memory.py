"""Float32 arrays for the kernels. While a job runs, large ones reuse the memory of those that are gone.

The operating system clears every page that it hands out, which can cost more than the work done on it.
"""

import math
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .protocol import Floats

_LINE, _PAGE = 64, 4096  # bytes
_LARGE = 1 << 22  # bytes; the C library recycles smaller blocks well
_ROOMY = 1.15  # a block may be this much larger than the array in it

_Entry = tuple[NDArray[np.uint8], weakref.ref[Floats]]
"""A block, and the array that was last made in it."""


class _Recycler:
    """It never holds more than was in use at one time, so it does not raise the peak of those arrays."""

    def __init__(self) -> None:
        self.lock, self.users, self.most = threading.Lock(), 0, 0
        self.blocks: list[_Entry] = []

    def take(self, size: int) -> Floats:
        with self.lock:
            used: list[_Entry] = []
            free: list[_Entry] = []
            for entry in self.blocks:
                (free if entry[1]() is None else used).append(entry)
            fits = [index for index, entry in enumerate(free) if size <= len(entry[0]) <= size * _ROOMY]
            block = (
                free.pop(fits[-1])[0] if fits else _block(size, _PAGE, np.empty)
            )  # untouched, a new one takes no memory
            in_use = len(block) + sum(len(entry[0]) for entry in used)
            self.most = max(self.most, in_use)
            while in_use + sum(len(entry[0]) for entry in free) > self.most:
                del free[0]
            array = np.frombuffer(block.data, np.float32, size // 4)  # all views of it keep it alive
            self.blocks = [*free, *used, (block, weakref.ref(array))]
            return array


_RECYCLER = _Recycler()


def _block(size: int, alignment: int, make: Any) -> NDArray[np.uint8]:
    room: NDArray[np.uint8] = make(size + alignment, np.uint8)
    return room[-room.ctypes.data % alignment :][:size]


@contextmanager
def recycling() -> Iterator[None]:
    """Reuse memory, in all threads, until the last such context ends."""
    with _RECYCLER.lock:
        _RECYCLER.users += 1
    try:
        yield
    finally:
        with _RECYCLER.lock:
            _RECYCLER.users -= 1
            _RECYCLER.blocks, _RECYCLER.most = [], 0


def empty(*shape: int) -> Floats:
    size = 4 * math.prod(shape)
    if size >= _LARGE and _RECYCLER.users:
        return _RECYCLER.take(size).reshape(shape)
    return np.empty(shape, np.float32)


def zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line."""
    size = 4 * math.prod(shape)
    if size >= _LARGE and _RECYCLER.users:
        array = empty(*shape)
        array.reshape(-1).view(np.uint8).fill(0)
        return array
    return _block(size, _LINE, np.zeros).view(np.float32).reshape(shape)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Mapped files are read-only. Making all inputs so spares the kernels a second compilation."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
