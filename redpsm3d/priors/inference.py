"""Run a trained DnCNN on the calling thread alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from .network import DnCNN, fastest_dtype
from .weights import PATCH, Weights


class Evaluator:
    """Holds no state between calls, so threads can share it."""

    def __init__(self, weights: Weights, device: str, float32: bool, batch: int = 1) -> None:
        self.architecture = weights.architecture
        self.device = device
        self.dtype = torch.float32 if float32 else fastest_dtype(device)
        self.network = DnCNN.from_weights(weights).requires_grad_(False).to(device)
        self._openmp = ThreadpoolController().select(user_api="openmp")
        with self.one_thread():
            if self.architecture.mode == "patch":
                self._packed = self._pack(batch)
            else:
                self._flat_cell = self._answer_to_flat()
        if device != "cpu":
            torch.cuda.synchronize(device)  # other threads will read all this on streams of their own

    @contextmanager
    def one_thread(self) -> Iterator[None]:
        """OpenMP's limit is the calling thread's own; ``torch.set_num_threads`` would reach others."""
        torch.get_num_threads()  # on a thread's first call, PyTorch sets that limit itself
        with self._openmp.limit(limits=1), torch.inference_mode():
            yield

    def noise_in_images(self, images: NDArray[np.float32]) -> NDArray[np.float32]:
        return self.noise_in_tensor(torch.from_numpy(images).to(self.device)).cpu().numpy()

    def noise_in_tensor(self, images: torch.Tensor) -> torch.Tensor:
        """``(image, y, x)`` in units of the noise level; the answer lacks a border of ``fold`` pixels."""
        noise: torch.Tensor = self.network(images, self.dtype)
        cells = [extent // self.architecture.fold for extent in noise.shape[1:]]
        return noise - self._flat_cell.repeat(cells)

    def _answer_to_flat(self) -> torch.Tensor:
        """The biases leave a faint pattern on a flat image, which iterations would add up."""
        depth, fold = self.architecture.depth, self.architecture.fold
        flat = torch.zeros(1, (2 * depth + 1) * fold, (2 * depth + 1) * fold, device=self.device)
        middle = slice((depth - 1) * fold, depth * fold)
        noise: torch.Tensor = self.network(flat, self.dtype)
        return noise[0, middle, middle]

    def noise_in_patches(self, cells: NDArray[np.float32]) -> NDArray[np.float32]:
        """Patches of zero mean in units of the noise level, as ``(cell row, cell column, patch, pixel)``."""
        noisy = torch.from_numpy(cells).to(self.device)
        if self._packed is not None:
            output = self._fused(noisy, self._packed).float()
            noise = noisy - output if self.architecture.predict == "direct" else output
        else:
            noise = self._plain(noisy)
        return noise.contiguous().cpu().numpy()

    def _plain(self, cells: torch.Tensor) -> torch.Tensor:
        fold = self.architecture.fold
        side = PATCH // fold
        patches = cells.view(side, side, -1, fold, fold).permute(2, 0, 3, 1, 4).reshape(-1, PATCH, PATCH)
        noise: torch.Tensor = self.network(patches, self.dtype)
        return noise.reshape(-1, side, fold, side, fold).permute(1, 3, 0, 2, 4).reshape(cells.shape)

    def _fused(self, cells: torch.Tensor, packed: list[tuple[torch.Tensor, torch.Tensor]]) -> torch.Tensor:
        """The same convolutions with the batch as a third axis, packed filters, and the ReLU folded in."""
        features = cells.to(self.dtype)[None].permute(0, 4, 1, 2, 3)
        for layer, (weight, bias) in enumerate(packed, 1):
            activation = "relu" if layer < len(packed) else "none"
            features = torch.ops.mkldnn._convolution_pointwise(
                features, weight, bias, *_GEOMETRY, activation, [], ""
            )
        return features[0].permute(1, 2, 3, 0)

    def _pack(self, batch: int) -> list[tuple[torch.Tensor, torch.Tensor]] | None:
        """These are the operators that ``torch.compile`` emits. They are private, so they are tried first."""
        if self.device != "cpu":
            return None
        fold = self.architecture.fold
        shape = (PATCH // fold, PATCH // fold, batch)
        try:
            packed = []
            for weight, bias in self.network.filters():
                filters = weight[..., None].to(self.dtype).contiguous(memory_format=torch.channels_last_3d)
                size = [1, weight.shape[1], *shape]
                filters = torch.ops.mkldnn._reorder_convolution_weight(filters, *_GEOMETRY, size)
                packed.append((filters, bias.to(self.dtype)))
            self._fused(torch.zeros(*shape, fold**2), packed)
        except (AttributeError, RuntimeError, TypeError):
            return None
        return packed


_GEOMETRY = ([1, 1, 0], [1, 1, 1], [1, 1, 1], 1)  # padding, stride, dilation, groups
