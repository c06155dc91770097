"""From values to grey levels."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray


def grey_limits(images: Iterable[NDArray[Any]]) -> tuple[float, float]:
    """Black and white for a set of images, leaving out a few extreme values."""
    values = np.concatenate([image.ravel() for image in images])
    for low, high in (np.percentile(values, (0.1, 99.9)), (values.min(), values.max())):
        if high > low:
            return float(low), float(high)
    return min(float(low), 0.0), max(float(high), 0.0) if high else 1.0


def to_grey(values: NDArray[Any], limits: tuple[float, float]) -> NDArray[np.uint8]:
    low, high = limits
    return np.rint(np.clip((values - low) / (high - low), 0, 1) * 255).astype(np.uint8)
