"""Single-distance phase retrieval (Paganin et al., Journal of Microscopy 206, 2002)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from .frames import Filter, Image, Indices, with_halo

_PLANCK_LIGHT = 1.239841984e-6  # keV mm
_REACH = 9  # smoothing lengths, beyond which lies 1e-4 of the kernel
_ROWS_AT_ONCE = 16


def smoothing_length(delta_beta: float, energy: float, distance: float) -> float:
    """L in mm, of the filter ``1 / (1 + (2π L f)²)``, for keV and mm."""
    return float(np.sqrt(delta_beta * distance * _PLANCK_LIGHT / energy / (4 * np.pi)))


@lru_cache(maxsize=2)
def _taps(lengths: tuple[float, float], halo: int, width: int) -> Image:
    """``(halo + 1, frequency)``: the weight of a row so far away, for each cosine along the rows."""
    down, across = fft.rfftfreq(8 * halo + 8)[:, None], np.arange(width) / (2 * width)
    response = 1 / (1 + (2 * np.pi) ** 2 * ((lengths[0] * down) ** 2 + (lengths[1] * across) ** 2))
    taps = fft.irfft(response, axis=0)[: halo + 1]
    taps[-1] += (response[0] - 2 * taps.sum(axis=0) + taps[0]) / (2 if halo else 1)  # what lies further out
    return taps.astype(np.float32)


def across_rows(spectra: Image, taps: Image) -> Image:
    """A symmetric filter down the rows, with other ``taps`` for each frequency. The halo is used up."""
    halo = len(taps) - 1
    filtered = spectra[halo : len(spectra) - halo] * taps[0]
    for start in range(0, len(filtered), _ROWS_AT_ONCE):
        part = filtered[start : start + _ROWS_AT_ONCE]
        for k in range(1, halo + 1):
            below, above = (spectra[start + halo + step :][: len(part)] for step in (-k, k))
            part += (below + above) * taps[k]
    return filtered


@dataclass(frozen=True, eq=False)
class Retrieved(Filter):
    """Line integrals of the filtered transmission, with the frame's edges repeated outwards.

    Rows are summed directly and not by a transform, so a row's value does not depend on which others are read.
    """

    lengths: tuple[float, float]
    """The smoothing length in rows and in columns."""

    @property
    def halo(self) -> int:
        return int(_REACH * self.lengths[0]) + 12 if self.shape[1] > 1 else 0

    def read(self, indices: Indices, rows: range) -> Iterator[Image]:
        (height, columns), halo = self.shape[1:], self.halo
        margin = int(_REACH * self.lengths[1] / 2) + 4  # the cosines mirror it
        width = fft.next_fast_len(columns + 2 * margin, real=True)
        taps, read = _taps(self.lengths, halo, width), with_halo(rows, halo, height)
        places = np.arange(rows[0] - halo, rows[-1] + 1 + halo).clip(0, height - 1) - read[0]
        for image in self.frames.read(indices, read):
            wide = np.pad(
                np.exp(-image.clip(-80, 80)), ((0, 0), (margin, width - columns - margin)), mode="edge"
            )
            filtered = across_rows(fft.dct(wide, overwrite_x=True)[places], taps)
            transmission = fft.idct(filtered, overwrite_x=True)[:, margin : margin + columns]
            yield -np.log(np.maximum(transmission, np.float32(1e-6)))
