"""Ring removal: one offset for each pixel, the same in every view, so that no change in time is touched."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .flatfield import Calibration
from .frames import Frames, Image, as_slice, sampled_indices
from .survey import Survey

_GROUPS = 5
_VIEWS = (80, 200)  # the fewest and the most that are averaged
_PIXELS = 1 << 28  # read in all, between those bounds
_BAND_PIXELS = 1 << 21  # rows averaged in one pass over the views
_STRIP_PIXELS = 1 << 17  # rows filtered at once
_WIDTH = 9  # stripes up to half of this are found
LEAST_VIEWS = 2 * _GROUPS


def find_stripes(
    frames: Frames, calibration: Calibration | None, rows: range, center: float, always: bool
) -> Image:
    """The offsets to subtract from ``rows``. Each row is judged alone, so a crop does not change it."""
    count, height, columns = frames.shape
    views = sampled_indices(count, int(np.clip(_PIXELS // (height * columns), *_VIEWS)))
    groups = np.arange(len(views)) * _GROUPS // len(views)
    stripes = np.empty((len(rows), columns), np.float32)
    band, strip = max(1, _BAND_PIXELS // columns), max(1, _STRIP_PIXELS // columns)
    for start in range(0, len(rows), band):
        survey = Survey.of(frames, rows[start : start + band], calibration)
        means = np.zeros((_GROUPS, len(survey.rows), columns), np.float32)
        for group, image in zip(groups, survey.each(views), strict=True):
            means[group] += image
        means /= np.bincount(groups).astype(np.float32)[:, None, None]
        for first in range(0, len(survey.rows), strip):
            part = as_slice(range(len(survey.rows))[first : first + strip])
            stripes[start:][part] = _stripes(means[:, part], center, always)
    return stripes


def _median_along_rows(images: Image) -> Image:
    half = _WIDTH // 2
    padded = np.pad(images, ((0, 0), (0, 0), (half, half)), mode="reflect")
    # SciPy's one-dimensional filter is many times faster than its general one.
    return ndimage.median_filter(padded.ravel(), _WIDTH).reshape(padded.shape)[..., half:-half]


def _middle(groups: Image) -> Image:
    """The median of five images. NumPy's is slow along a short axis."""
    a, b, c, d, e = groups
    low, high = np.maximum(np.minimum(a, b), np.minimum(c, d)), np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.clip(e, np.minimum(low, high), np.maximum(low, high))


def _scale(values: Image) -> NDArray[Any]:
    """A robust standard deviation of each row."""
    return 1.48 * np.median(np.abs(values), axis=-1, keepdims=True)


def _stripes(means: Image, center: float, always: bool) -> Image:
    """``means`` is ``(group, row, column)``: a stripe is narrow, and the same in all groups of views."""
    coarse = _median_along_rows(means)
    trend = ndimage.gaussian_filter1d(coarse, 2.0, axis=2, mode="nearest")
    detail = means - trend
    detail -= _median_along_rows(detail)  # on a slope, a median filter alone would pass a stripe
    stripes = (detail.sum(axis=0) - detail.max(axis=0) - detail.min(axis=0)) / (_GROUPS - 2)

    noise = np.median(_scale(np.diff(detail, axis=0)), axis=0) / np.sqrt(2 * _GROUPS) * 1.1
    size = _scale(stripes)
    share = 1 - (noise / np.maximum(size, 1e-12)) ** 2  # of the variance that is stripes, not noise
    # Stripes roughen the whole row, whereas a sample's fine detail leaves smooth stretches.
    roughness = np.quantile(np.abs(np.diff(means.mean(axis=0), 4, axis=1)), 0.1, axis=1, keepdims=True)
    size = np.minimum(size, 3 * roughness)  # for independent stripes the two are about equal
    weight = np.ones_like(share) if always else np.where(share > 0.5, share, 0)
    faint = weight * np.clip(stripes, -3 * size, 3 * size)

    # A centred tube or wire is also the same in every view. Unlike a bad pixel, it appears on both sides of
    # the axis, or beside a step.
    columns = means.shape[2]
    mirror = np.round(2 * center - np.arange(columns)).astype(int)
    nearby = ndimage.maximum_filter1d(np.abs(stripes), 5, axis=1)
    opposite = np.where((mirror >= 0) & (mirror < columns), nearby[:, np.clip(mirror, 0, columns - 1)], 0)
    step = ndimage.maximum_filter1d(np.abs(_middle(coarse - trend)), 5, axis=1)
    structure = np.maximum(opposite, 2 * step)
    scatter = _middle(np.abs(detail - stripes))
    strong = np.abs(stripes) > np.maximum(np.maximum(3 * size, 5 * noise), np.maximum(4 * scatter, 2e-3))
    strong &= np.abs(stripes) > 2 * structure
    return np.where(strong, stripes, np.where(structure > 5 * size, 0, faint))
