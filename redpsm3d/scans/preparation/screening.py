"""Which rays count, judged by their line integrals beside those of the scan's usual view.

| Rays | Weight |
| --- | --- |
| In a row whose brightest part is far darker than usual: no beam | 0 |
| Starved of photons, and far darker than the usual ray through the sample; with their flanks | 0 |
| On the steep edge of something dense, which no voxel can hold | Falls with the slope |
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ...constants import TUNED
from .frames import Filter, Image, Indices

_PARTS = 8  # of a row
_FLANK = 4  # pixels
_NEVER = 1e30


def _brightest(images: Image) -> Image:
    """The least mean over a part of each row."""
    starts = np.unique(np.arange(_PARTS) * images.shape[-1] // _PARTS)
    return np.asarray(
        (np.add.reduceat(images, starts, -1) / np.diff(starts, append=images.shape[-1])).min(axis=-1)
    )


def _widened(marked: NDArray[Any], pixels: int) -> NDArray[Any]:
    return ndimage.maximum_filter1d(marked, 2 * pixels + 1, axis=-1)


@dataclass(frozen=True)
class Screen:
    """All are line integrals."""

    no_beam: float
    """Of a row's brightest part."""
    blocked: float
    dense: float

    @staticmethod
    def looks_counted(sample: Image) -> bool:
        """Whether the noise grows with the line integrals as that of photons does, so that their scale is true."""
        if sample.shape[2] < 16 or sample.max() > 20:
            return False
        roughness, level = np.abs(np.diff(sample, 2)), ndimage.uniform_filter1d(sample, 5)[..., 1:-1]
        is_lit = level < TUNED.instrument.starved
        low, third, half, high = (
            np.quantile(level[is_lit], (0, 0.15, 0.5, 0.8)) if is_lit.any() else np.zeros(4)
        )
        parts = [(level >= low) & (level <= third), (level >= half) & (level <= high), ~is_lit]
        (bright, dark, starved), (thin, thick, _) = (
            [np.median(v[part]) if part.any() else 0 for part in parts] for v in (roughness, level)
        )
        # A steep rim is rough too. But starved rays are either clipped or far rougher than the matter before them.
        return bool(
            bright > 1e-4
            and thick > thin + 0.3
            and 0.25 < np.log(max(dark, 1e-30) / bright) / (thick - thin) < 1.5
            and not bright / 2 < starved < 3 * dark
        )

    @classmethod
    def of(cls, sample: Image, counted: bool = True) -> "Screen | None":
        """From ``(view, row, column)``, of which over half may be dark. Unless ``counted``, the scale means nothing."""
        tuned = TUNED.instrument
        if sample.shape[2] < _PARTS or len(sample) < 4:
            return None
        darkest, brightest = (
            float(np.quantile(values, 0.25, axis=0).max())
            for values in (sample.max(axis=2), _brightest(sample))
        )
        if not counted:
            return cls(max(2 * darkest, darkest + tuned.far_darker), _NEVER, _NEVER) if darkest > 0 else None
        lit = sample[_brightest(sample) < brightest + tuned.far_darker]
        matter = lit[(lit < tuned.starved + tuned.far_darker / 2) & (lit > 0.1 * min(darkest, tuned.starved))]
        usual = float(np.quantile(matter, 0.75)) if matter.size else darkest
        blocked = max(usual + tuned.far_darker, tuned.starved)
        return cls(brightest + tuned.far_darker, blocked, usual + tuned.dense)

    def weights(self, image: Image) -> Image:
        """Each row is judged alone."""
        weights = np.ones(image.shape, np.float32)
        if image.max() > min(self.dense, self.blocked, self.no_beam):
            gentle, steep = TUNED.instrument.steep
            slopes = _widened(np.abs(np.gradient(image, axis=-1)), 2)
            weights /= 1 + ((slopes - gentle).clip(0) / steep) ** 2 * _widened(image > self.dense, 2)
            weights *= ~_widened(_widened(image > self.blocked, _FLANK) & (image > self.dense), 1)
            weights[_brightest(image) > self.no_beam] = 0
        return weights


@dataclass(frozen=True, eq=False)
class Screened(Filter):
    """The weights of a stack of line integrals."""

    screen: Screen

    def read(self, indices: Indices, rows: range) -> Iterator[Image]:
        return map(self.screen.weights, self.frames.read(indices, rows))
