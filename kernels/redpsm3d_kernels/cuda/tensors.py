"""``arrays.py`` on a GPU: PyTorch's tensors, which CuPy moves and on which it runs our kernels."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..protocol import DeviceArray, Doubles, Floats
from .backend import CudaBackend

_CONSTANTS = 64


def shared(tensor: Tensor) -> DeviceArray:
    """The same memory, for CuPy."""
    import cupy

    assert tensor.is_contiguous()
    return cupy.from_dlpack(tensor)


def _is_diagonal(matrix: Doubles) -> bool:
    return matrix.shape[0] == matrix.shape[1] and np.count_nonzero(matrix) == np.count_nonzero(
        matrix.diagonal()
    )


class GpuArrays:
    """Use it within ``entered``."""

    cached, library = False, torch
    copy, stack = staticmethod(torch.clone), staticmethod(torch.stack)

    def __init__(self, backend: CudaBackend) -> None:
        self.backend = backend
        self._cosines: dict[int, Tensor] = {}
        self._constants = lru_cache(_CONSTANTS)(self._from_bytes)
        with backend.lane():
            self.device = torch.from_dlpack(backend.zeros((1,))).device
        with (
            self.entered()
        ):  # PyTorch loads its solvers on the first call, which fails if two threads make it
            torch.linalg.solve(self.upload(np.eye(2)), self.zeros(2, 1))

    def prove(self) -> None:
        """Run PyTorch's own kernels, as its build may lack this card."""
        with self.entered():
            ones = self.zeros(1, 1, 4, 4) + 1
            summed = torch.fft.fft2(torch.conv2d(ones, ones[..., :3, :3])).real
            if not np.isclose(self.download(summed)[0, 0, 0, 0], 36):
                raise RuntimeError("it gave a wrong answer")

    @contextmanager
    def entered(self) -> Iterator["GpuArrays"]:
        """Both libraries work on this thread's stream, so neither can free or read what the other still writes."""
        with (
            self.backend.lane() as lane,
            torch.cuda.stream(torch.cuda.ExternalStream(lane.stream.ptr, self.backend.index)),
            torch.inference_mode(),
        ):
            yield self

    def wait(self) -> None:
        """For all that this thread has asked of the GPU."""
        with self.backend.lane() as lane:
            lane.stream.synchronize()

    def launch(self, name: str, threads: int, *arguments: Tensor | int) -> None:
        self.backend.launch(name, threads, *(shared(a) if isinstance(a, Tensor) else a for a in arguments))

    def empty(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=torch.float32, device=self.device)

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float32, device=self.device)

    def contiguous(self, array: Tensor) -> Tensor:
        return array.contiguous()

    def upload(self, array: Any) -> Tensor:
        """A tensor is there already."""
        if isinstance(array, Tensor):
            return array
        target = self.empty(*array.shape)
        with self.backend.lane() as lane:
            lane.send(np.asarray(array, np.float32), shared(target))
        return target

    table = upload

    def _from_bytes(self, values: bytes, shape: tuple[int, ...]) -> Tensor:
        return self.upload(np.frombuffer(values, np.float32).reshape(shape))

    def constant(self, array: Any) -> Tensor:
        """A small array that is needed again and again, and never changed. Only for the GPU's own thread."""
        values = np.asarray(array, np.float32)
        return self._constants(values.tobytes(), values.shape)

    def download(self, array: Tensor) -> Floats:
        return self.backend.download(shared(array.contiguous()))

    def from_peer(self, array: Tensor) -> Tensor:
        return array.to(self.device, copy=True)

    def drop_negative(self, array: Tensor) -> None:
        array.clamp_(min=0)

    def mix(
        self, matrix: Doubles, source: Tensor, target: Tensor, adding: bool, lowest: float = -np.inf
    ) -> None:
        source, scale = source if lowest == -np.inf else source.clamp(min=lowest), float(matrix[0, 0])
        if not _is_diagonal(matrix) or (matrix.diagonal() != scale).any():
            source, scale = torch.tensordot(self.upload(matrix), source, 1), 1.0
        if adding:
            target.add_(source, alpha=scale)
        else:
            torch.mul(source, scale, out=target)

    def inner(self, a: Tensor, b: Tensor, weights: Doubles | None = None) -> Doubles:
        a, b = a.flatten(1), b.flatten(1)
        if weights is not None and _is_diagonal(weights):
            return weights * self.dot_by_view(a, b)
        return self.download(a @ b.T).astype(float) * (1 if weights is None else weights)

    def dot_by_view(self, a: Tensor, b: Tensor) -> Doubles:
        return self.download((a * b).flatten(1).sum(1)).astype(float)

    def _cosine_matrix(self, size: int) -> Tensor:
        if size not in self._cosines:
            self._cosines[size] = self.upload(scipy.fft.dct(np.eye(size, dtype=np.float32), norm="ortho"))
        return self._cosines[size]

    def dct(self, rows: Tensor) -> Tensor:
        return rows @ self._cosine_matrix(rows.shape[-1])

    def idct(self, rows: Tensor) -> Tensor:
        return rows @ self._cosine_matrix(rows.shape[-1]).T

    def _exchange(
        self, block: Tensor, corner: tuple[int, ...], places: NDArray[np.int64], images: Tensor, pasting: bool
    ) -> None:
        low, high = np.searchsorted(places[:, 0], (corner[0], corner[0] + len(block))).tolist()
        if low == high:
            return
        table, part = self.upload(places[low:high] - (*corner, 0)), images[low:high]
        self.launch("exchange", part.numel(), block, part, table, *block.shape[1:], *part.shape[1:], pasting)

    def cut(self, block: Tensor, corner: tuple[int, ...], places: Any, images: Tensor) -> None:
        self._exchange(block.contiguous(), corner, places, images, False)

    def paste(self, block: Tensor, corner: tuple[int, ...], places: Any, images: Tensor) -> None:
        self._exchange(block, corner, places, images.contiguous(), True)

    def correlate(self, array: Tensor, taps: Floats, axis: int, mirrored: bool) -> Tensor:
        """Beyond its ends the axis is mirrored, or else repeats its last value."""
        out, axis = self.empty(*array.shape), axis % array.ndim
        given = (array.contiguous(), out, self.constant(taps), len(taps))
        self.launch(
            "correlate", out.numel(), *given, out.shape[axis], math.prod(out.shape[axis + 1 :]), mirrored
        )
        return out

    def soften(self, images: Tensor, down: Floats, across: Floats) -> None:
        images.copy_(self.correlate(self.correlate(images, across, -1, True), down, -2, True))
