"""The ring offsets that results of format version 1 were made with. To continue one, its data must be the same."""

import numpy as np

from .flatfield import Calibrations
from .frames import Frames, Image, sampled_indices
from .steady_stripes import GROUPS, narrow_stripes
from .survey import Survey

_BAND_PIXELS = 1 << 19


def first_stripes(
    frames: Frames, calibrations: Calibrations, rows: range, center: float, always: bool
) -> Image:
    count, height, columns = frames.shape
    views = sampled_indices(count, int(np.clip((1 << 28) // (height * columns), 80, 200)))
    groups, band, found = np.arange(len(views)) * GROUPS // len(views), max(1, _BAND_PIXELS // columns), []
    for start in range(0, len(rows), band):
        survey = Survey.of(frames, rows[start : start + band], calibrations)
        means = np.zeros((GROUPS, len(survey.rows), columns), np.float32)
        for group, image in zip(groups, survey.each(views), strict=True):
            means[group] += image
        means /= np.bincount(groups).astype(np.float32)[:, None, None]
        found.append(narrow_stripes(means, np.full(len(survey.rows), center), always, sloping_edges=False))
    return np.concatenate(found).astype(np.float32)
