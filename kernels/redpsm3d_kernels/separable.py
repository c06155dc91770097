"""Linear maps of volumes that act on each axis apart."""

from typing import Any

import numpy as np


def separable(values: Any, matrices: list[Any]) -> Any:
    """Apply one matrix along each of the last three axes of ``values``. All may be tensors instead."""
    *lead, depth, height, width = values.shape
    along_z, along_y, along_x = matrices
    # Shrink the largest array with the most efficient product
    if along_x.shape[0] < width and isinstance(values, np.ndarray):
        return separable(
            values.reshape(-1, width).dot(along_x.T).reshape(*lead, depth, height, -1),
            [along_z, along_y, np.eye(len(along_x), dtype=along_x.dtype)],
        )
    values = (along_z @ values.reshape(*lead, depth, -1)).reshape(*lead, -1, height, width)
    values = along_y @ values
    return (values.reshape(-1, width) @ along_x.T).reshape(*values.shape[:-1], -1)
