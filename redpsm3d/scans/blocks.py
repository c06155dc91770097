"""Reading a scan block by block. The real and imaginary parts of a complex view count as two views."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Floats

from ..checks import require_finite
from ..storage.tiling import Region, widened
from .weights import interpolate_rows, require_valid, spanned_by

_GAP_ROWS = 8  # on each side, in which valid rays are looked for first


def parts_of(projections: Any) -> int:
    """2 for complex data, whose real and imaginary parts become views of their own."""
    return 2 if np.dtype(projections.dtype).kind == "c" else 1


def computed(block: Any) -> NDArray[Any]:
    """A Dask array is worked out in this thread, unless its parts lie on a cluster."""
    if hasattr(block, "__dask_graph__"):
        from dask.distributed import futures_of

        block = block.compute(scheduler=None if futures_of(block) else "synchronous")
    return np.asarray(block)


def read_rows(array: Any, views: slice, rows: slice) -> NDArray[Any]:
    """A new array of single precision, from any array-like."""
    block = computed(array[views, rows])
    with np.errstate(over="ignore"):
        return np.array(block, np.complex64 if parts_of(array) == 2 else np.float32, order="C")


def _whole_views(views: slice, parts: int) -> slice:
    return slice(views.start // parts, -(-views.stop // parts))


def read_weights(weights: Any, parts: int, region: Region) -> Floats:
    """Those of a block, with length 1 along the axes that they broadcast over."""
    views, rows = spanned_by(weights.shape, (_whole_views(region[0], parts), region[1]))
    values = read_rows(weights, views, rows)
    require_valid(values, views.start)
    if parts == 2 and weights.shape[0] > 1:
        return values.repeat(2, axis=0)[region[0].start % 2 :][: region[0].stop - region[0].start]
    return values


def _within_rows(projections: Any, weights: Any, views: slice, rows: slice) -> tuple[Any, Any]:
    """Also which rows have no valid ray."""
    values = read_rows(projections, views, rows)
    valid = np.broadcast_to(read_weights(weights, 1, (views, rows)) > 0, values.shape)
    if not valid.all():
        interpolate_rows(values, valid)
    return values, ~valid.any(axis=2)


def interpolated(projections: Any, weights: Any, views: slice, rows: slice) -> NDArray[Any]:
    """With each ray of weight 0 interpolated within its row, or else between rows. A view without any other is 0."""
    (values, empty), height = _within_rows(projections, weights, views, rows), projections.shape[1]
    for at in np.flatnonzero(empty.any(axis=1) & (weights.shape[1] > 1)).tolist():
        view, image, gaps, held = slice(views.start + at, views.start + at + 1), values[at], empty[at], rows
        while (held.start > 0 and gaps[: rows.start - held.start + 1].all()) or (
            held.stop < height and gaps[rows.stop - 1 - held.start :].all()
        ):
            (held,) = widened((held,), [max(held.stop - held.start, _GAP_ROWS)], (height,))
            (image,), (gaps,) = _within_rows(projections, weights, view, held)
        if not gaps.all():
            interpolate_rows(image.T, np.broadcast_to(~gaps, image.T.shape))
            values[at] = image[rows.start - held.start : rows.stop - held.start]
    return values


def read_block(projections: Any, weights: Any, region: Region) -> Floats:
    """Whole rows as float32. Nothing that is read depends on what a ray of weight 0 holds."""
    parts, views = parts_of(projections), region[0]
    whole = (_whole_views(views, parts), region[1])
    values = read_rows(projections, *whole) if weights is None else interpolated(projections, weights, *whole)
    require_finite(values, "The projections", whole[0].start)
    if parts == 2:
        values = np.stack([values.real, values.imag], axis=1).reshape(-1, *values.shape[1:])
        values = values[views.start % 2 :][: views.stop - views.start]
    return values
