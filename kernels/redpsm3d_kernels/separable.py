"""Linear maps of volumes that act on each axis apart."""

from typing import Any

import numpy as np


def separable(values: Any, matrices: list[Any]) -> Any:
    """Apply one matrix along each of the last three axes of ``values``. All may be tensors instead."""
    *lead, depth, height, width = values.shape
    along_z, along_y, along_x = matrices
    # Shrink the largest array with the most efficient product
    if shrinks := along_x.shape[0] < width and isinstance(values, np.ndarray):
        values, width = values.reshape(-1, width).dot(along_x.T), len(along_x)
    values = values.reshape(*lead, depth, -1)
    values = along_z * values if depth == 1 else along_z @ values
    values = along_y @ values.reshape(*lead, -1, height, width)
    return values if shrinks else (values.reshape(-1, width) @ along_x.T).reshape(*values.shape[:-1], -1)
