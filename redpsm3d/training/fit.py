"""The training loop."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional
from tqdm import tqdm

from redpsm3d_kernels.patch_shape import PATCH

from ..errors import InputError
from ..priors.network import DnCNN, fastest_dtype
from ..priors.weights import Architecture, Weights
from .examples import draw_examples

PIXELS_PER_STEP = 16384
_PROBES = 64  # steps' worth of examples
IMAGE_CROP = 40
"""Edge of the crops that a whole-image network is trained on."""


def random_weights(architecture: Architecture, seed: int) -> Weights:
    """He's initialisation, with a last layer so small that a residual network starts as the identity."""
    random = np.random.default_rng(seed)
    gains = {0: 0.3, architecture.depth - 1: 0.05}
    tensors = {}
    for layer, (inputs, outputs) in enumerate(architecture.channels):
        spread = gains.get(layer, 1.0) * math.sqrt(2 / (9 * inputs))
        tensors[f"layers.{layer}.weight"] = spread * random.standard_normal(
            (outputs, inputs, 3, 3), np.float32
        )
        tensors[f"layers.{layer}.bias"] = np.zeros(outputs, np.float32)
    return Weights(architecture, tensors)


def fit(
    start: Weights,
    slices: NDArray[np.float32],
    *,
    steps: int,
    learning_rate: float,
    seed: int,
    device: str = "cpu",
    progress: bool = True,
) -> Weights:
    """Train on clean ``(slice, y, x)`` whose values span about 1."""
    architecture = start.architecture
    network = DnCNN.from_weights(start).to(device)
    random = np.random.default_rng(seed)
    dtype = fastest_dtype(device)
    size, border = (PATCH, 0) if architecture.mode == "patch" else (IMAGE_CROP, architecture.fold)
    inner = np.s_[:, border : size - border, border : size - border]
    optimiser, average = Optimiser(network), 0.0
    with tqdm(range(steps), desc="Training", unit="step", disable=not progress, mininterval=1) as bar:
        for step in bar:
            examples = draw_examples(slices, PIXELS_PER_STEP // size**2, size, random)
            noisy, noise, sigma = (
                torch.from_numpy(part).to(device) for part in (examples.noisy, examples.noise, examples.sigma)
            )
            # Less of a strong noise is left over; this weight makes a decibel count alike at every level.
            loss = ((network(noisy, dtype) - noise[inner]).square() * (sigma / 0.04).sqrt()).mean()
            if not math.isfinite(loss.item()):
                raise InputError(
                    f"Training diverged at step {step}. Choose a learning_rate below {learning_rate:g}."
                )
            optimiser.step(loss, learning_rate * min((step + 1) / 50, 1 - step / steps))
            average += (loss.item() - average) / min(step + 1, 100)
            bar.set_postfix_str(f"loss {average:#.4g}", refresh=False)
    tensors = {name: value.cpu().numpy() for name, value in network.state_dict().items()}
    return cut_idle_channels(Weights(architecture, tensors), slices, seed)


@torch.inference_mode()
def cut_idle_channels(weights: Weights, slices: NDArray[np.float32], seed: int) -> Weights:
    """Zero the filters that read a channel of a patch network which no example wakes. The CPU then skips it."""
    if weights.architecture.mode != "patch":
        return weights
    filters, random = DnCNN.from_weights(weights).filters(), np.random.default_rng(seed)
    awake = [torch.zeros(len(bias), dtype=torch.bool) for _, bias in filters[:-1]]
    for _ in range(_PROBES):
        noisy = torch.from_numpy(draw_examples(slices, PIXELS_PER_STEP // PATCH**2, PATCH, random).noisy)
        features = functional.pixel_unshuffle(noisy[:, None], weights.architecture.fold)
        features = features - features.mean((1, 2, 3), keepdim=True)
        for seen, (weight, bias) in zip(awake, filters, strict=False):
            features = functional.conv2d(features, weight, bias, padding=1).relu_()
            seen |= features.amax((0, 2, 3)) > 0
    tensors = dict(weights.tensors)
    for layer, seen in enumerate(awake, 1):
        tensors[f"layers.{layer}.weight"] = np.where(
            seen.numpy()[:, None, None], tensors[f"layers.{layer}.weight"], np.float32(0)
        )
    return replace(weights, tensors=tensors)


class Optimiser:
    """Muon for the hidden filters, and Adam for the rest."""

    def __init__(self, network: DnCNN) -> None:
        hidden = [layer.get_parameter("weight") for layer in network.layers[1:-1]]
        others = [parameter for parameter in network.parameters() if all(parameter is not h for h in hidden)]
        self.network, self.adam, self.muon = (
            network,
            torch.optim.Adam(others, betas=(0.9, 0.99)),
            _Muon(hidden),
        )

    def step(self, loss: Tensor, rate: float) -> None:
        self.network.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        self.adam.param_groups[0]["lr"] = rate
        self.adam.step()
        self.muon.step(rate)


class _Muon:
    """Momentum, orthogonalised (Muon: Jordan et al. 2024). PyTorch's own is recent and takes no filters."""

    def __init__(self, filters: Iterable[Tensor]) -> None:
        self.filters = list(filters)
        self.momentum: Tensor | float = 0.0

    @torch.no_grad()
    def step(self, rate: float) -> None:
        if not self.filters:
            return
        gradient = torch.stack([weight.grad.flatten(1) for weight in self.filters if weight.grad is not None])
        self.momentum = 0.95 * self.momentum + gradient
        update = gradient + 0.95 * self.momentum
        update /= update.norm(dim=(1, 2), keepdim=True) + 1e-12
        # Newton-Schulz steps push every singular value towards 1; they act on the small Gram matrix alone.
        gram = update @ update.mT
        identity = torch.eye(gram.shape[1], device=gram.device)
        product = identity
        for _ in range(5):
            factor = 3.4445 * identity - 4.775 * gram + 2.0315 * gram @ gram
            product, gram = factor @ product, factor @ gram @ factor
        for weight, change in zip(self.filters, product @ update, strict=True):
            weight.mul_(1 - 0.02 * rate).sub_(change.view_as(weight), alpha=4 * rate)
