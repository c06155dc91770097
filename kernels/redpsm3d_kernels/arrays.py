"""What the solver does with float32 arrays, beyond the operators that NumPy and PyTorch share.

``cuda/tensors.py`` has the same for a GPU. Matrices, indices and the numbers that come back are always the host's.
"""

from typing import Any

import numpy as np
import scipy.fft

from . import memory, mixing, products, splines, windows
from .placement import own_gpu
from .protocol import Doubles, Floats


class HostArrays:
    cached = True
    """Whether work is quicker in pieces that fit a processor's cache."""
    library = np
    """For the functions that both libraries have, under the same name."""

    empty, zeros = staticmethod(memory.empty), staticmethod(memory.zeros)
    copy, contiguous, stack = (
        staticmethod(np.array),
        staticmethod(np.ascontiguousarray),
        staticmethod(np.stack),
    )
    mix, inner, soften = staticmethod(mixing.mix), staticmethod(products.inner), staticmethod(windows.soften)

    def upload(self, array: Any) -> Floats:
        return np.asarray(array, np.float32)

    constant = upload

    def download(self, array: Floats) -> Floats:
        return array

    def table(self, array: Doubles) -> Doubles:
        """A small array to compute with, in its own precision if that is cheap."""
        return array

    def drop_negative(self, array: Floats) -> None:
        np.maximum(array, 0, out=array)

    def correlate(self, values: Floats, taps: Any, axis: int, mirrored: bool) -> Floats:
        return splines.correlate(values, taps, axis, mirrored)

    def dct(self, rows: Floats) -> Floats:
        return scipy.fft.dct(rows, norm="ortho")

    def idct(self, rows: Floats) -> Floats:
        return scipy.fft.idct(rows, norm="ortho")

    def dot_by_view(self, a: Floats, b: Floats) -> Doubles:
        return np.einsum("vrc,vrc->vr", a, b).sum(axis=1, dtype=np.float64)

    def cut(self, block: Floats, corner: tuple[int, ...], places: Any, images: Floats) -> None:
        windows.cut(memory.read_only(block), corner, places, images)

    def paste(self, block: Floats, corner: tuple[int, ...], places: Any, images: Floats) -> None:
        windows.paste(block, corner, places, memory.read_only(images))


HOST = HostArrays()


def here() -> Any:
    """The ``HostArrays`` or ``GpuArrays`` that this thread works with."""
    return own_gpu() or HOST
