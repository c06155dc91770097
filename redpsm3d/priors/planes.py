"""How a 2D denoiser is laid over a volume: which plane, which shift, and the mirror at the faces."""

import numpy as np
from numpy.typing import NDArray

from .protocol import Step
from .weights import PATCH


def normal_axis(step: Step) -> int:
    """The axis across this iteration's slices. xy, xz and yz take turns, if a patch fits in them."""
    shape = step.volume_shape
    usable = [axis for axis in range(3) if all(shape[other] >= PATCH for other in range(3) if other != axis)]
    return usable[step.iteration % len(usable)] if usable else int(np.argmin(shape))


def plane_halo(step: Step, width: int) -> tuple[int, int, int]:
    normal = normal_axis(step)
    z, y, x = (0 if axis == normal else width for axis in range(3))
    return z, y, x


def grid_shift(step: Step) -> tuple[int, int]:
    """Where this iteration's grid starts, along the plane's rows and columns."""
    row, column = np.random.default_rng([abs(step.seed), abs(step.iteration)]).integers(0, PATCH, 2)
    return int(row), int(column)


def mirrored(start: int, stop: int, extent: int) -> NDArray[np.int64]:
    """Indices ``start`` to ``stop`` of an axis of the volume, folded back at its faces as often as needed."""
    indices = np.arange(start, stop, dtype=np.int64) % (2 * extent)
    return np.minimum(indices, 2 * extent - 1 - indices)
