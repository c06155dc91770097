"""Small arrays that registration computes with, where the task works: on the host or on a GPU."""

from typing import Any

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Floats


def identity(count: int) -> Floats:
    """To add to a curvature."""
    return here().constant(np.eye(count)[:, :, None, None, None, None])


def trace_of(curvature: Floats) -> Any:
    return sum(curvature[axis, axis] for axis in range(len(curvature)))


def uploaded(matrices: list[Floats]) -> list[Floats]:
    return list(map(here().upload, matrices))


def per_box(values: Any) -> Floats:
    """From the host's ``(box, axis)`` to ``(axis, box, 1, 1, 1)``."""
    return here().upload(np.transpose(values)[:, :, None, None, None])
