"""A reference volume that is read a region at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Floats

from ...errors import InputError
from ...storage.tiling import Region, shape_of, whole


@dataclass(frozen=True)
class Volume:
    shape: tuple[int, ...]
    values: Callable[[Region], Any]

    def read(self, region: Region) -> Floats:
        with np.errstate(over="ignore"):
            values = np.array(self.values(region), np.float32).reshape(shape_of(region))
        if not np.isfinite(values).all():
            index = region[0].start + int(np.argwhere(~np.isfinite(values))[0, 0])
            raise InputError(
                f"The reference holds NaN or infinite values, first in slice {index}. Replace them, with 0 for air."
            )
        return values


def volume_of(
    array: Any, shape: tuple[int, ...], decode: Callable[[Any], Any] = lambda values: values
) -> Volume:
    """Leading axes of length 1 do not count: one slice may be 2D, and an exported frame 4D."""
    if np.dtype(array.dtype).kind not in "buif":
        raise InputError(f"The reference must hold real numbers, not {array.dtype}.")
    found = tuple(array.shape)
    if len(found) < 2 or (1, *found)[-3:] != shape or math.prod(found) != math.prod(shape):
        raise InputError(
            f"The reference has shape {found}, but the scan's volume is {shape} as (z, y, x). Give a volume on "
            "that grid. If these are projections, open them with load_scan, and give that Scan or save it."
        )
    return Volume(shape, lambda region: decode(array[(*whole(found[:-3]), *region)[-len(found) :]]))
