"""The filters and medians of registration, on NumPy's arrays or, in a task on a GPU, on tensors."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.placement import own_gpu


def blurred(
    values: Any, width: float, axes: Iterable[int], radius: int | None = None, mirrored: bool = True
) -> Any:
    """By a Gaussian. Beyond its ends an axis is mirrored, or else repeats its last value."""
    if not width:
        return values
    radius = int(4 * width + 0.5) if radius is None else radius
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    for axis in axes:
        values = here().correlate(values, taps / taps.sum(), axis, mirrored)
    return values


def largest_nearby(values: Any, axes: range) -> Any:
    """Of ``(box, z, y, x)``, within one step along these ``axes``, which count from the end."""
    if own_gpu() is None:
        return ndimage.maximum_filter(values, 3, axes=axes)
    from torch.nn.functional import max_pool3d

    reach = [int(axis in axes) for axis in range(-3, 0)]
    return max_pool3d(values, [2 * steps + 1 for steps in reach], 1, reach)


def median(values: Any) -> Any:
    """Along the last axis. Of two in the middle, a GPU takes the lower."""
    return values.median(-1).values if own_gpu() else np.median(values, axis=-1)


def weighted_median(values: Any, weights: Any) -> Any:
    """Over the last three axes, which are kept."""
    flat, weights = (each.reshape(*values.shape[:-3], -1) for each in (values, weights))
    if own_gpu():
        ordered, order = flat.sort()
        sums = weights.gather(-1, order).cumsum(-1)
        found = ordered.gather(-1, (sums < sums[..., -1:] / 2).sum(-1, keepdim=True))
    else:
        found = np.quantile(flat, 0.5, axis=-1, weights=weights, method="inverted_cdf")
    return found.reshape(*values.shape[:-3], 1, 1, 1)
