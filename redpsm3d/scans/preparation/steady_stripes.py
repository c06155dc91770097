"""Stripes that are told from the sample by being the same from every direction."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .frames import Image

GROUPS = 5
_WIDTH = 9  # stripes up to half of this are found at each scale
_SCALES = (3, 9)
_LEAST_BINS = 80  # fewer do not show how rough a row is


def steady_stripes(means: Image, centers: NDArray[np.float64], always: bool) -> Image:
    """``means`` is ``(group of directions, row, column)``. Wider stripes are narrow ones of a binned row."""
    stripes, columns = _narrow_stripes(means, centers, always), means.shape[2]
    for scale in _SCALES:
        if (bins := columns // scale) < _LEAST_BINS:
            break
        found = np.zeros_like(stripes)
        for first in range(0, scale, scale // 3):  # so that the bins leave no steps
            count = min(bins, (columns - first) // scale)
            part = slice(first, first + count * scale)
            binned = (means - stripes)[..., part].reshape(*means.shape[:2], count, scale).mean(axis=3)
            coarse = _narrow_stripes(binned, (centers - first + 0.5) / scale - 0.5, always)
            found[:, part] += coarse.repeat(scale, axis=1) / 3
        stripes += ndimage.uniform_filter1d(found, scale // 3, axis=1)
    return stripes


def median_along_rows(images: NDArray[Any], width: int = _WIDTH) -> NDArray[Any]:
    half = width // 2
    padded = np.pad(images, [(0, 0)] * (images.ndim - 1) + [(half, half)], mode="reflect")
    # SciPy's one-dimensional filter is many times faster than its general one.
    return ndimage.median_filter(padded.ravel(), width).reshape(padded.shape)[..., half:-half]


def _continued(images: Image) -> Image:
    """With each edge's slope carried on, so that the edge of a wide sample is no stripe."""
    slopes = np.diff(images, axis=2)
    left, right = (np.median(part, axis=2, keepdims=True) for part in (slopes[..., :5], slopes[..., -5:]))
    steps = np.arange(1, _WIDTH + 1, dtype=np.float32)
    return np.concatenate(
        [images[..., 1:2] - left * (steps[::-1] + 1), images, images[..., -2:-1] + right * (steps + 1)],
        axis=2,
    )


def _middle(groups: Image) -> Image:
    """The median of five images. NumPy's is slow along a short axis."""
    a, b, c, d, e = groups
    low, high = np.maximum(np.minimum(a, b), np.minimum(c, d)), np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.clip(e, np.minimum(low, high), np.maximum(low, high))


def _scale(values: Image) -> NDArray[Any]:
    """A robust standard deviation of each row."""
    return 1.48 * np.median(np.abs(values), axis=-1, keepdims=True)


def _narrow_stripes(means: Image, centers: NDArray[np.float64], always: bool) -> Image:
    coarse, own = median_along_rows(_continued(means)), slice(_WIDTH, -_WIDTH)
    coarse, trend = coarse[..., own], ndimage.gaussian_filter1d(coarse, 2.0, axis=2, mode="nearest")[..., own]
    detail = means - trend
    detail -= median_along_rows(detail)  # on a slope, a median filter alone would pass a stripe
    stripes = (detail.sum(axis=0) - detail.max(axis=0) - detail.min(axis=0)) / (GROUPS - 2)

    noise = np.median(_scale(np.diff(detail, axis=0)), axis=0) / np.sqrt(2 * GROUPS) * 1.1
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
    mirror = np.round(2 * centers[:, None] - np.arange(columns)).astype(int)
    nearby = ndimage.maximum_filter1d(np.abs(stripes), 5, axis=1)
    opposite = np.where(
        (mirror >= 0) & (mirror < columns), np.take_along_axis(nearby, mirror.clip(0, columns - 1), 1), 0
    )
    # On an even slope a stripe moves the median by a column, which is no step.
    slope = ndimage.minimum_filter1d(np.abs(np.gradient(trend, axis=2)), _WIDTH, axis=2)
    step = ndimage.maximum_filter1d(
        np.abs(_middle(coarse - trend - (coarse - trend).clip(-slope, slope))), 5, axis=1
    )
    structure = np.maximum(opposite, 2 * step)
    scatter = _middle(np.abs(detail - stripes))
    strong = np.abs(stripes) > np.maximum(np.maximum(3 * size, 5 * noise), np.maximum(4 * scatter, 2e-3))
    strong &= np.abs(stripes) > 2 * structure
    return np.where(strong, stripes, np.where(structure > 5 * size, 0, faint))
