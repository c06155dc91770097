"""The spectrum of the noise, and the blur that it shows.

A scintillator spreads each photon's light, so it colours the noise as it blurs the picture: with its transfer function
B, the noise has the spectrum ``N = B² + e``, where e is the electronics' part. Dividing the views by ``√N`` makes the
noise white, and leaves the blur ``B / √N``, which the operator then models. N is fitted as a sum of Gaussians.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy import ndimage
from scipy.optimize import isotonic_regression, nnls

from redpsm3d_kernels.protocol import Doubles, Floats

from ..constants import TUNED

_WIDTHS = 0.4 * 1.15 ** np.arange(16)  # pixels, of the Gaussians in B
_MIDDLE = 0.15  # cycles a pixel
FEWEST_VALUES, _BINS = 8000, 32
_QUANTILE = 0.3  # of the power over the frequencies in time, of which the sample fills only some


@dataclass(frozen=True)
class NoiseSpectrum:
    """``N(f) = floor + Σ power · exp(−(2π f width)²)``, which is 1 at f = 0."""

    widths: list[float]
    powers: list[float]
    floor: float
    between_rows: bool
    """Whether the rows are blurred into each other too."""

    def at(self, down: Doubles | float, across: Doubles | float) -> Doubles:
        """At these frequencies, in cycles a pixel."""
        squares = (2 * np.pi) ** 2 * (np.square(across) + np.square(down) * self.between_rows)
        terms = zip(self.powers, self.widths, strict=True)
        return np.asarray(self.floor + sum(power * np.exp(-squares * width**2) for power, width in terms))

    def remaining_blur(self, frequencies: Doubles) -> Doubles:
        """``B / √N``, as a filter for each axis: their product fits it where pictures have most of their power.

        The ``frequencies`` span 0 to 1/2. A high floor is mostly photons that the pixels alias, and those carry the
        picture too.
        """
        down, electronic = frequencies[:, None], min(self.floor, TUNED.instrument.electronic_noise)
        wanted, power = (
            np.sqrt(1 - electronic / self.at(down, frequencies)),
            (0.01 + down**2 + frequencies**2) ** -1.5,
        )
        each = wanted[0]
        for _ in range(20 * self.between_rows):
            each = np.sqrt(each * (each @ (power * wanted)) / (each**2 @ power))
        return each

    @property
    def correlation(self) -> float:
        """Between neighbours in a row."""
        frequencies = (np.arange(32) + 0.5) / 64
        power = self.at(frequencies[:, None], frequencies)
        return float((power * np.cos(2 * np.pi * frequencies)).sum() / power.sum())

    @property
    def width(self) -> float:
        """In pixels: the standard deviation of the Gaussian blur that has the same ``correlation``."""
        return float(np.sqrt(-0.25 / np.log(self.correlation)))


def _quick_changes(frames: Floats) -> Floats:
    """What changes faster than in four frames, without what shifts of the picture explain, and evenly strong."""
    slow = ndimage.gaussian_filter1d(frames, 1.5, axis=0)
    quick, smooth = frames - slow, ndimage.gaussian_filter1d(slow, 1, axis=2)
    slopes = [np.gradient(smooth, axis=axis) for axis in (1, 2) if frames.shape[axis] > 2]
    patterns = np.stack([np.ones_like(smooth), *slopes, np.gradient(slopes[-1], axis=2)], axis=3).reshape(
        len(frames), -1, len(slopes) + 2
    )
    fits = np.linalg.pinv(patterns.swapaxes(1, 2) @ patterns, hermitian=True) @ (
        patterns.swapaxes(1, 2) @ quick.reshape(len(frames), -1, 1)
    )
    quick -= (patterns @ fits).reshape(frames.shape)
    power = ndimage.uniform_filter1d(np.mean(quick**2, axis=0), 5, axis=1)
    return quick / np.sqrt(np.maximum(power, 0.3 * np.median(power)) + 1e-30)


def _row_power(quick: Floats, of_views: bool) -> tuple[Doubles, Doubles]:
    """Frequencies along a row, and the noise's power there. It is made to fall, as only the sample makes it rise."""
    count, _, columns = quick.shape
    taper = np.hanning(count + 2)[1:-1] if of_views else np.ones(count)
    tapered = scipy.fft.dct(quick, norm="ortho") * taper.astype(np.float32)[:, None, None]
    power = np.abs(scipy.fft.rfft(tapered, axis=0)[count // (4 if of_views else 6) : -1, :, 2:]) ** 2
    bins = np.array_split(np.arange(columns - 2), min(_BINS, columns // 3, max(power.size // 300, 6)))
    levels = np.array([np.quantile(power[..., part], _QUANTILE if of_views else 0.7) for part in bins], float)
    falling = np.minimum.accumulate(levels) if of_views else isotonic_regression(levels, increasing=False).x
    return np.array([(part.mean() + 2) / (2 * columns) for part in bins]), falling


def _without_wide_terms(fit: Doubles) -> Doubles:
    """Those far wider than what colours the middle frequencies may be the sample's or the beam's, and not a blur."""
    widths = np.append(_WIDTHS, 0)
    usual = np.average(widths, weights=fit * np.exp(-((2 * np.pi * _MIDDLE * widths) ** 2)))
    return np.where(widths < 1.6 * usual + 0.3, fit, 0.0)


def noise_spectrum(frames: Floats, of_views: bool) -> NoiseSpectrum | None:
    """From consecutive ``frames`` of a few adjacent rows. None if it is nearly white, or cannot be told.

    In views, noise that falls far and with long tails was filtered on purpose, as by phase retrieval.
    """
    if frames.size < FEWEST_VALUES or len(frames) < 8 or frames.shape[2] < 24:
        return None
    frequencies, power = _row_power(quick := _quick_changes(frames), of_views)
    if not 0 < power[-1] < TUNED.instrument.coloured * power[:3].mean():
        return None
    power = np.maximum(power, TUNED.instrument.least_floor * power[0])
    terms = np.column_stack(
        [np.exp(-((2 * np.pi * np.outer(frequencies, _WIDTHS)) ** 2)), np.ones(len(power))]
    )
    terms, ones = terms / power[:, None], np.ones(len(power))
    fit, misfit = nnls(terms, ones)
    gained = (min(nnls(terms[:, [at, -1]], ones)[1] for at in range(len(_WIDTHS))) - misfit) / len(
        power
    ) ** 0.5
    if of_views and gained > TUNED.instrument.long_tails and power[0] > TUNED.instrument.filtered * power[-1]:
        return None
    fit = _without_wide_terms(fit)
    if fit[:-1] @ np.exp(-((np.pi * _WIDTHS) ** 2)) + fit[-1] >= TUNED.instrument.coloured * fit.sum():
        return None
    down, across = (np.mean(quick * np.roll(quick, 1, axis)) for axis in (1, 2))
    between_rows = bool(frames.shape[1] >= 4 and down > across / 2)
    if between_rows:  # a row holds the mean over all frequencies down the detector
        fit[:-1] /= np.exp(-((np.pi * np.outer(_WIDTHS, (np.arange(32) + 0.5) / 32)) ** 2)).mean(axis=1)
    fit, used = fit / fit.sum(), np.flatnonzero(fit[:-1])
    floor = max(float(fit[-1]), TUNED.instrument.least_floor)
    return NoiseSpectrum(
        _WIDTHS[used].tolist(), (fit[used] * (1 - floor) / fit[used].sum()).tolist(), floor, between_rows
    )
