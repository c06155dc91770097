"""Drift of the beam's intensity, measured in the air beside the sample.

The mean of a whole view is never used: it changes when the sample takes up or loses matter.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .frames import Filter, Image, Indices
from .survey import Survey

_LEAST_DRIFT = 1e-3  # in line integral


@dataclass(frozen=True, eq=False)
class Drift:
    """The line integral of air in each view, measured when the view is first read."""

    survey: Survey
    air: NDArray[np.bool_]
    """``(side, survey row)``: the margins that the sample never covers."""
    agreement: float
    """Sides that differ by more than this are not both air in that view."""
    _known: dict[int, float] = field(default_factory=dict, repr=False)

    def offsets(self, views: Indices) -> list[float]:
        new = np.array([view for view in views if view not in self._known], dtype=np.int64)
        if len(new):
            for view, image in zip(new, self.survey.each(new), strict=True):
                self._known[int(view)] = self.offset_of(image)
        return [self._known[view] for view in views]

    def offset_of(self, image: Image) -> float:
        sides = [
            float(np.median(margin[rows]))
            for margin, rows in zip(margins_of(image), self.air, strict=True)
            if rows.any()
        ]
        return sum(sides) / len(sides) if max(sides) - min(sides) <= self.agreement else min(sides)


def margins_of(images: Image) -> Image:
    """The outer twentieth of the columns from the edge inwards, with the side as a new first axis."""
    width = max(2, round(images.shape[-1] / 20))
    return np.stack([images[..., :width], images[..., ::-1][..., :width]])


def find_drift(survey: Survey, sample: Image, always: bool) -> tuple[Drift | None, str]:
    """The correction, if there is air and it is needed, and a sentence about it.

    ``sample`` holds views of ``survey`` from all over the scan. ``always`` takes the brightest margins for
    air whatever they look like.
    """
    if sample.shape[2] < 8:
        return None, "The frames are too narrow to measure the beam's drift."
    margins = margins_of(sample)
    width = margins.shape[3]
    outer = np.median(margins, axis=3)  # (side, view, row)
    noise = 1.05 * float(np.median(np.abs(np.diff(margins, axis=3))))
    error = 1.25 * noise / np.sqrt(width)

    beam = np.quantile(outer, 0.1, axis=(0, 2))
    above = outer - beam[:, None]
    peaks = np.quantile(sample, 0.995, axis=(1, 2)) - beam
    contrast = max(float(np.median(peaks)), 0.0)
    air = np.quantile(above, 0.9, axis=1) <= 0.05 * contrast + 4 * error + 1e-4
    if not always:
        # A sample that covers the edge thins outwards, or leaves little contrast against its own margin.
        thinning = np.median(margins[..., width // 2 :], axis=3) - np.median(
            margins[..., : width // 2], axis=3
        )
        scatter = 1.05 * np.median(np.abs(np.diff(thinning, axis=1)), axis=1) if len(sample) > 1 else 0.0
        air &= np.median(thinning, axis=1) <= 0.005 * contrast + 5 * scatter / np.sqrt(len(sample)) + 1e-4
        air &= np.quantile(thinning, 0.97, axis=1) <= 0.005 * contrast + 5 * scatter + 1e-4
        # With one side covered, nothing confirms that the other is air, so only a small change is believed.
        believable = (contrast - 3 * noise) * (1 if air.any(axis=1).all() else 0.2)
        stands_out = beam.max() < max(0.02, believable)
        plainly_even = air.mean() >= 0.9 and error < 0.02 * contrast and contrast > 0.5 * beam.min()
        if air.mean() < 0.1 or not (stands_out or plainly_even):
            air[:] = False
    if not air.any():
        return None, "No free air is seen beside the sample, so the beam's drift is not corrected."

    error /= np.sqrt(max(1, air.sum() / 2))
    drift = Drift(survey, air, 6 * error)
    offsets = np.array([drift.offset_of(image) for image in sample])
    if not always and np.sqrt(np.mean(offsets**2)) < max(2.5 * error, _LEAST_DRIFT):
        return None, "The air beside the sample shows no drift of the beam."
    return drift, (
        f"The detector's side margins are taken for air. They transmit {np.exp(-offsets.max()):.1%} to "
        f"{np.exp(-offsets.min()):.1%} of the flat, and each view is scaled to make that 100% (--drift off "
        "if they are not air)."
    )


@dataclass(frozen=True, eq=False)
class Levelled(Filter):
    drift: Drift

    def read(self, indices: Indices, rows: range) -> Iterator[Image]:
        for offset, image in zip(self.drift.offsets(indices), self.frames.read(indices, rows), strict=True):
            yield image - np.float32(offset)
