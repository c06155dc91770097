"""Checks on numbers and arrays at the edge of the library."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

MAX_EDGE = 65_536
"""The most voxels or pixels along one axis."""


def finite_array(value: ArrayLike, name: str) -> NDArray[np.float64]:
    """A read-only float64 copy of ``value``, which must hold finite real numbers."""
    try:
        if np.iscomplexobj(value) or value is None:
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers, not {value!r:.80}.") from None
    bad = np.count_nonzero(~np.isfinite(array))
    if bad:
        raise InputError(f"{name} has {bad} NaN or infinite values among {array.size}. All must be finite.")
    array.flags.writeable = False
    return array


def lengths(value: ArrayLike, count: int, name: str) -> tuple[Any, ...]:
    """``count`` positive floats; one number stands for all."""
    array = finite_array(value, name).ravel()
    if array.size not in (1, count) or (array <= 0).any():
        raise InputError(f"{name} must be one positive length or {count} of them, not {array.tolist()}.")
    return tuple(np.broadcast_to(array, count).tolist())


def grid_shape(value: ArrayLike, count: int, name: str) -> tuple[Any, ...]:
    """``count`` whole numbers, each from 1 to ``MAX_EDGE``."""
    array = finite_array(value, name).ravel()
    if array.size != count or (array != np.round(array)).any() or (array < 1).any():
        raise InputError(f"{name} must be {count} positive whole numbers, not {array.tolist()}.")
    if (array > MAX_EDGE).any():
        raise InputError(
            f"{name} is {array.astype(int).tolist()}, but the limit is {MAX_EDGE} along an axis."
        )
    return tuple(int(n) for n in array)


def require_finite(values: NDArray[Any], what: str, first_index: int = 0, unit: str = "view") -> None:
    """Refuse NaNs and infinities, naming the first entry along axis 0 that has one."""
    finite = np.isfinite(values)
    if not finite.all():
        index = first_index + int(np.argmin(finite.reshape(len(values), -1).all(axis=1)))
        raise InputError(
            f"{what} hold NaN or infinite values, first in {unit} {index}. Replace them; "
            "a division by a zero flat or the logarithm of zero is the usual cause."
        )
