"""One network of the pair, as it learns from the patches that it was given of late."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from redpsm3d_kernels.protocol import Floats

from ..errors import InputError
from ..priors.network import DnCNN
from ..priors.weights import Weights
from .fit import Optimiser, random_weights

_BATCH = 256  # patches
_REMEMBERED = 96  # movies
_WARMING = 100  # steps

# Winograd's F(4, 3) on the 4×4 cells of a patch, as in the CPU's kernel: it makes a step a third quicker.
TO_TILE, FROM_FILTER, FROM_TILE = (
    torch.tensor(np.kron(matrix, matrix), dtype=torch.float32)
    for matrix in (
        [[0, -5, 0, 1], [-4, -4, 1, 1], [4, -4, -1, 1], [-2, -1, 2, 1], [2, -1, -2, 1], [4, 0, -5, 0]],
        np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24,
        [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]],
    )
)


def noise_in(network: DnCNN, inputs: Tensor) -> Tensor:
    """``network`` on ``(patch, noisy plane and guides, 8, 8)``."""
    inputs, count = (
        torch.cat([inputs[:, :1] - inputs[:, :1].mean((2, 3), keepdim=True), inputs[:, 1:]], 1),
        len(inputs),
    )
    cells = functional.pixel_unshuffle(inputs, 2).permute(2, 3, 0, 1).reshape(16, count, -1)
    for layer, (weight, bias) in enumerate(network.filters()):
        tile = (TO_TILE @ (cells.relu() if layer else cells).flatten(1)).view(36, count, -1)
        filters = (FROM_FILTER @ weight.permute(2, 3, 1, 0).reshape(9, -1)).view(36, weight.shape[1], -1)
        cells = (FROM_TILE @ torch.bmm(tile, filters).flatten(1)).view(16, count, -1) + bias
    return functional.pixel_shuffle(cells.view(4, 4, count, 4).permute(2, 3, 0, 1), 2)[:, 0]


def woken(weights: Weights, guides: int) -> Weights:
    """A single network as the start of one of a pair: blind to the ``guides``, and with its idle channels made anew."""
    tensors, fresh = dict(weights.tensors), random_weights(weights.architecture, guides).tensors
    for layer in range(weights.architecture.depth - 1):
        idle = ~tensors[f"layers.{layer + 1}.weight"].any(axis=(0, 2, 3))
        for name in (f"layers.{layer}.weight", f"layers.{layer}.bias"):
            tensors[name] = np.where(idle, fresh[name].T, tensors[name].T).T
    tensors["layers.0.weight"] = np.pad(tensors["layers.0.weight"], [(0, 0), (0, 4 * guides), (0, 0), (0, 0)])
    return Weights(replace(weights.architecture, guides=guides), tensors)


class Student:
    def __init__(self, start: Weights, seed: int) -> None:
        self.architecture, self.network = start.architecture, DnCNN.from_weights(start)
        self.optimiser, self.random = (
            Optimiser(self.network),
            np.random.default_rng([seed, self.architecture.guides]),
        )
        self.memory, self.step = deque[tuple[Floats, Floats]](maxlen=_REMEMBERED), 0

    def weights(self) -> Weights:
        return Weights(
            self.architecture,
            {name: value.numpy().copy() for name, value in self.network.state_dict().items()},
        )

    def _batch(self) -> tuple[Tensor, Tensor]:
        """Mirrored at random. Planes in space are also turned, and run backwards in time."""
        picks = [
            (held, self.random.integers(len(held[0]), size=_BATCH // len(self.memory) + 1))
            for held in self.memory
        ]
        chosen = self.random.permutation(sum(len(at) for _, at in picks))[:_BATCH]
        patches, importance = (
            np.concatenate([held[part][at] for held, at in picks])[chosen] for part in (0, 1)
        )
        down, across, turned, backwards = self.random.choice([-1, 1], 4)
        patches = patches[:, :, ::down, ::across]
        if self.architecture.guides:
            patches = (patches.swapaxes(2, 3) if turned < 0 else patches)[:, [0, 1, 2, *[3, 4][::backwards]]]
        return torch.from_numpy(patches.copy()), torch.from_numpy(importance)

    def learn(self, lessons: Sequence[tuple[Floats, Floats]], rates: Sequence[float]) -> None:
        """A lesson has a movie's ``(patch, true noise and inputs, 8, 8)`` and their weights. A rate is a step's."""
        self.memory.extend(lesson for lesson in lessons if len(lesson[0]))
        for rate in rates:
            patches, importance = self._batch()
            loss = (
                (noise_in(self.network, patches[:, 1:]) - patches[:, 0]).square().mean((1, 2)) * importance
            ).mean()
            if not math.isfinite(loss.item()):
                raise InputError(
                    f"Training diverged at step {self.step}. Choose a learning_rate below {rate:g}."
                )
            self.step += 1
            self.optimiser.step(loss, rate * min(self.step / _WARMING, 1))
