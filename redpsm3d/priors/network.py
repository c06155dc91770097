"""The DnCNN in PyTorch. Import this module late: planning a job must not load PyTorch."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from .weights import Architecture, Weights


class DnCNN(nn.Module):
    """Estimate the noise in images that were divided by the noise's standard deviation.

    That division is all the network knows of the noise level, so it works alike at every intensity scale. It
    is blind to offsets too: a patch loses its mean, and on whole images the first filters sum to zero.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        self.layers = nn.ModuleList(Filters(*channels) for channels in architecture.channels)

    @classmethod
    def from_weights(cls, weights: Weights) -> "DnCNN":
        network = cls(weights.architecture)
        network.load_state_dict({name: torch.tensor(tensor) for name, tensor in weights.tensors.items()})
        return network

    def filters(self) -> list[tuple[Tensor, Tensor]]:
        """Weight and bias of each convolution, as they are applied."""
        filters: list[tuple[Tensor, ...]] = [tuple(layer.parameters()) for layer in self.layers]
        first, bias = filters[0]
        if self.architecture.mode == "image":
            first = first - first.mean((1, 2, 3), keepdim=True)
        return [(first, bias), *((weight, bias) for weight, bias in filters[1:])]

    def forward(
        self, noisy: Tensor, dtype: torch.dtype = torch.float32, guides: Tensor | None = None
    ) -> Tensor:
        """Return the noise in ``(image, y, x)``. Whole images lose a border of ``fold`` pixels.

        ``guides`` is ``(image, guide, y, x)``, in the same units.
        """
        fold = self.architecture.fold
        cells = functional.pixel_unshuffle(noisy[:, None], fold)
        filters = self.filters()
        if self.architecture.mode == "patch":
            cells = cells - cells.mean((1, 2, 3), keepdim=True)
            inputs = (
                cells if guides is None else torch.cat([cells, functional.pixel_unshuffle(guides, fold)], 1)
            )
            output = _convolve_patches(inputs, filters, dtype)
        else:
            # The first layer sees the offset, which half precision could not carry.
            cells = cells.contiguous(memory_format=torch.channels_last)
            output = _convolve(functional.conv2d(cells, *filters[0]).to(dtype).relu_(), filters[1:])
            if self.architecture.predict == "direct":
                cells = cells[..., 1:-1, 1:-1] - functional.avg_pool2d(cells.mean(1, keepdim=True), 3, 1)
        output = output.to(noisy.dtype)
        noise = cells - output if self.architecture.predict == "direct" else output
        return functional.pixel_shuffle(noise, fold)[:, 0]


class Filters(nn.Module):
    """The parameters of one convolution. Unlike ``nn.Conv2d`` it draws nothing from the global generator."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(outputs, inputs, 3, 3))
        self.bias = nn.Parameter(torch.zeros(outputs))


def _convolve(features: Tensor, filters: list[tuple[Tensor, Tensor]]) -> Tensor:
    features = features.contiguous(memory_format=torch.channels_last)
    for layer, (weight, bias) in enumerate(filters):
        features = features.relu_() if layer else features
        features = functional.conv2d(features, weight.to(features.dtype), bias.to(features.dtype), padding=1)
    return features


def _convolve_patches(cells: Tensor, filters: list[tuple[Tensor, Tensor]], dtype: torch.dtype) -> Tensor:
    if dtype != torch.bfloat16:
        return _convolve(cells.to(dtype), filters)
    # With the batch as a third, innermost axis, oneDNN gets long rows and skips the padding: twice as fast.
    features = cells.permute(1, 2, 3, 0)[None].to(dtype).contiguous(memory_format=torch.channels_last_3d)
    for layer, (weight, bias) in enumerate(filters):
        features = features.relu_() if layer else features
        features = functional.conv3d(features, weight[..., None].to(dtype), bias.to(dtype), padding=(1, 1, 0))
    return features[0].permute(3, 0, 1, 2)


def fastest_dtype(device: str) -> torch.dtype:
    """bfloat16 where the CPU multiplies it natively. Emulated, it is slower than float32."""
    if device != "cpu" or not torch.backends.mkldnn.is_available():
        return torch.float32
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    # The second test follows ONEDNN_MAX_CPU_ISA, and the first rules out oneDNN's emulation on older AVX-512.
    return torch.bfloat16 if native and torch.ops.mkldnn._is_mkldnn_bf16_supported() else torch.float32
