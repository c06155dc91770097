"""The stacks of frames that take an instrument's flaws out of line integrals, a view at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft

from redpsm3d_kernels.protocol import Doubles

from ..scans.preparation.frames import Filter, Image, Indices, with_halo
from ..scans.preparation.phase import across_rows
from ..storage.arrays import ChunkedArray
from .noise import NoiseSpectrum

_HALO = 12  # rows, of the whitening filter


@dataclass(frozen=True, eq=False)
class Steadied(Filter):
    """Without the flicker of the beam's profile."""

    modes: ChunkedArray
    shares: Doubles
    """``(view, mode)``."""

    def read(self, indices: Indices, rows: range) -> Iterator[Image]:
        modes = self.modes[:, rows.start : rows.stop : rows.step]
        for shares, image in zip(
            self.shares[indices].astype(np.float32), self.frames.read(indices, rows), strict=True
        ):
            yield image - sum(share * mode for share, mode in zip(shares, modes, strict=True))


@dataclass(frozen=True, eq=False)
class RaisedWeights(Filter):
    """For frames that are resampled by ``rises`` rows: a ray has the lower weight of the two that it lies between."""

    rises: Doubles

    def read(self, indices: Indices, rows: range) -> Iterator[Image]:
        read = with_halo(rows, int(np.abs(self.rises).max()) + 1, self.shape[1])
        for rise, weights in zip(self.rises[indices], self.frames.read(indices, read), strict=True):
            below, above = (
                np.add(rows, side(rise)).clip(read[0], read[-1]).astype(int) for side in (np.floor, np.ceil)
            )
            yield np.minimum(weights[below - read[0]], weights[above - read[0]])


@dataclass(frozen=True, eq=False)
class Whitened(Filter):
    """Divided by the root of the noise's spectrum. The frame's edges are mirrored."""

    spectrum: NoiseSpectrum

    def read(self, indices: Indices, rows: range) -> Iterator[Image]:
        (height, columns), halo = self.shape[1:], _HALO * self.spectrum.between_rows
        taps, read = _taps(self.spectrum, halo, columns), with_halo(rows, halo, height)
        places = np.pad(np.arange(height), halo, "symmetric")[rows[0] : rows[-1] + 1 + 2 * halo] - read[0]
        for image in self.frames.read(indices, read):
            spectra = scipy.fft.dct(np.asarray(image, np.float32))
            yield scipy.fft.idct(
                across_rows(spectra[places], taps)[:: rows.step] if halo else spectra * taps[0]
            )


def _taps(spectrum: NoiseSpectrum, halo: int, columns: int) -> Image:
    """``(halo + 1, frequency)``: the weight of a row so far away, for each cosine along the rows."""
    down, across = scipy.fft.rfftfreq(2 * halo + 1)[:, None], np.arange(columns) / (2 * columns)
    return np.asarray(
        scipy.fft.irfft(spectrum.at(down, across) ** -0.5, 2 * halo + 1, axis=0)[: halo + 1], np.float32
    )
