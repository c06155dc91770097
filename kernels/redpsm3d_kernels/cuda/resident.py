"""The two routes of the projector, for tiles and windows that are tensors and stay on their GPU."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .. import fourier, gridding
from ..protocol import DeviceArray, Floats, Views, Warp
from .tensors import GpuArrays, shared


@dataclass(frozen=True)
class ResidentBackend:
    gpu: GpuArrays

    def zeros(self, shape: tuple[int, ...]) -> Tensor:
        return self.gpu.zeros(*shape)

    def upload(self, array: Any) -> Tensor:
        return self.gpu.upload(array).contiguous()

    def download(self, array: Tensor) -> Any:
        return array

    def expand(self, coefficients: Floats, matrices: list[Floats]) -> DeviceArray:
        return self.gpu.backend.expand(coefficients, matrices)

    def forward(self, tile: Tensor, views: Views, shape: tuple[int, int], warp: Warp | None) -> Any:
        windows = self.gpu.zeros(len(views.matrices), *shape)
        self.gpu.backend.forward_into(shared(tile), views, shared(windows), warp)
        return windows

    def back(self, tile: Tensor, views: Views, windows: Any, warp: Warp | None) -> None:
        self.gpu.backend.back_from(shared(tile), views, shared(windows.clone()), warp)


@dataclass(frozen=True)
class ResidentFourierBackend(ResidentBackend):
    """What ``fourier.py`` computes, with whole complex spectra. The transforms are PyTorch's."""

    length: int

    def _grid(self, tile: Tensor) -> tuple[list[int], list[int], list[Tensor]]:
        """Along y and x: the spectrum's size, the middle voxel, and what undoes the window."""
        y, x = (fourier.axis_of(size) for size in tile.shape[2:])
        weights = [self.gpu.upload(y.correction[: y.size, None]), self.gpu.upload(x.correction[: x.size])]
        return [len(y.plan.places), len(x.plan.places)], [y.size // 2, x.size // 2], weights

    def _gridded(self, spectra: Tensor, lines: Tensor, views: Views, shape: Any, adjoint: bool) -> None:
        table, pixel = fourier.view_table(views, shape, self.length)
        turn = np.arctan2(table[gridding.TURN_IMAGINARY], table[gridding.TURN_REAL]) / (2 * np.pi)
        rates = table[[gridding.RATE_Y, gridding.RATE_X, gridding.WIDTH]].T
        records = np.column_stack([rates, turn, views.weights * table[gridding.MASS, :, None]])
        tables = map(self.gpu.upload, (records, gridding.WINDOW, pixel))
        sizes = (*spectra.shape, len(pixel), self.length, adjoint)
        threads = len(lines) * lines.shape[1] * len(pixel)
        self.gpu.launch("gridded", threads, *map(torch.view_as_real, (spectra, lines)), *tables, *sizes)

    def _shares(self, views: Views, slices: int, rows: int) -> Tensor | None:
        """``(view, row, slice)``, or None where each row is a slice."""
        if (rising := fourier.rising(views, slices, rows)) is None:
            return None
        step, base = self.gpu.upload(rising).T[:, :, None, None]
        low = base + step * torch.arange(slices, device=step.device)
        row = torch.arange(rows, device=step.device)[:, None]
        return (torch.minimum(low + step, row + 1) - torch.maximum(low, row)).clamp(min=0) / step

    def forward(self, tile: Tensor, views: Views, shape: tuple[int, int], warp: Warp | None) -> Any:
        (deep, wide), middle, (down, across) = self._grid(tile)
        padded = functional.pad(tile * down * across, (0, wide - tile.shape[3], 0, deep - tile.shape[2]))
        spectra = torch.fft.fft2(padded.roll([-at for at in middle], (2, 3))).contiguous()
        lines = spectra.new_zeros((len(views.matrices), tile.shape[1], self.length))
        self._gridded(spectra, lines, views, tile.shape[2:], False)
        rows = torch.fft.ifft(lines, norm="forward").real[..., : shape[1]]
        if (shares := self._shares(views, tile.shape[1], shape[0])) is not None:
            rows = shares @ rows
        return rows.flip(1) if fourier.flip(views) < 0 else rows

    def back(self, tile: Tensor, views: Views, windows: Any, warp: Warp | None) -> None:
        size, middle, (down, across) = self._grid(tile)
        rows = windows.flip(1) if fourier.flip(views) < 0 else windows
        if (shares := self._shares(views, tile.shape[1], rows.shape[1])) is not None:
            rows = shares.transpose(1, 2) @ rows
        lines = torch.fft.fft(rows, self.length).contiguous()
        spectra = lines.new_zeros((*tile.shape[:2], *size))
        self._gridded(spectra, lines, views, tile.shape[2:], True)
        padded = torch.fft.ifft2(spectra, norm="forward").real.roll(middle, (2, 3))
        tile.addcmul_(padded[..., : tile.shape[2], : tile.shape[3]], down * across)
