"""Run a trained DnCNN on the calling thread alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from .network import DnCNN, fastest_dtype
from .weights import Weights


class Evaluator:
    """Holds no state between calls, so threads can share it."""

    def __init__(self, weights: Weights, device: str, float32: bool) -> None:
        self.architecture = weights.architecture
        self.device = device
        self.dtype = torch.float32 if float32 else fastest_dtype(device)
        self.network = DnCNN.from_weights(weights).requires_grad_(False).to(device)
        self._openmp = ThreadpoolController().select(user_api="openmp")
        if self.architecture.mode == "image":
            with self.one_thread():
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
