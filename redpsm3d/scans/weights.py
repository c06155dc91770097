"""The weights of a scan's rays: their checks, and what stands in for a ray of weight 0."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..storage.tiling import Region


def checked_weights(weights: Any, shape: tuple[int, int, int]) -> Any:
    """With three axes, each of length 1 or that of the projections' ``shape``. A lazy array of three stays lazy."""
    try:
        weights = weights if len(getattr(weights, "shape", ())) == 3 else np.asarray(weights)
        kind = np.dtype(weights.dtype).kind
    except (TypeError, ValueError):
        kind = "O"
    if kind not in "buif":
        raise InputError("weights must be an array of real numbers.")
    given = tuple(weights.shape)
    if len(given) < 3:
        is_sinogram = len(given) == 2 and shape[1] == 1
        weights = weights[:, None] if is_sinogram else weights.reshape((1, 1, 1, *given)[-3:])
    if len(given) > 3 or any(size not in (1, full) for size, full in zip(weights.shape, shape, strict=True)):
        hint = " For one weight a view, give weights[:, None, None]." * (given == shape[:1])
        raise InputError(
            f"weights has shape {given}, which does not broadcast to the projections' {shape}.{hint}"
        )
    if isinstance(weights, np.ndarray):  # what np.broadcast_to repeats is kept once
        weights = weights[tuple(slice(None if stride else 1) for stride in weights.strides)]
    return weights


def require_valid(weights: NDArray[Any], first_view: int) -> None:
    valid = (weights >= 0) & (weights < np.inf)
    if not valid.all():
        view, row, column = np.argwhere(~valid)[0].tolist()
        raise InputError(
            f"weights must be finite and not negative, but view {first_view + view} has "
            f"{weights[view, row, column]}. Give 0 to leave a ray out."
        )


def spanned_by(shape: tuple[int, ...], region: Region) -> Region:
    """The part of a broadcast array of this ``shape`` that stands for a ``region`` of the projections."""
    return tuple(part if size > 1 else slice(0, 1) for part, size in zip(region, shape, strict=False))


def interpolate_rows(values: NDArray[Any], valid: NDArray[np.bool_]) -> None:
    """Replace what is not ``valid`` by straight lines along the last axis. A row without a valid ray becomes 0."""
    values[~valid] = 0
    columns = values.shape[-1]
    *lines, at = np.nonzero(~valid & valid.any(axis=-1, keepdims=True))
    places = np.arange(columns, dtype=np.int32)
    left = np.maximum.accumulate(np.where(valid, places, -1), axis=-1)[*lines, at]
    right = np.minimum.accumulate(np.where(valid, places, columns)[..., ::-1], axis=-1)[
        *lines, columns - 1 - at
    ]
    left, right = np.where(left < 0, right, left), np.where(right == columns, left, right)
    share = ((at - left) / np.maximum(right - left, 1)).astype(np.float32)
    values[*lines, at] = values[*lines, left] + share * (values[*lines, right] - values[*lines, left])
