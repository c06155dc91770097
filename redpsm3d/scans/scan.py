"""A scan: line integrals, their geometry and their times."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import finite_array, require_finite
from ..errors import InputError
from ..geometry.geometry import Geometry
from .blocks import parts_of
from .saved import read_saved_scan, write_scan
from .weights import checked_weights, require_valid


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Scan:
    """Projections of a sample that may move.

    ``projections`` holds line integrals as ``(view, row, column)`` in any array-like that can be sliced:
    NumPy, h5py, Zarr or Dask. It is read block by block, never as a whole. ``times`` has one number for
    each view, by default its index; views with equal times are simultaneous. They may be in any unit.

    ``weights`` are the rays' inverse variances, on any scale, in an array-like that broadcasts to the projections.
    A ray of weight 0 is left out, whatever it holds. The attribute has three axes, or is None.

    Example:
        >>> geometry = rp.Geometry.parallel(rp.golden_angles(24), (1, 16))
        >>> line_integrals = rp.project(np.ones((1, 16, 16)), geometry)
        >>> scan = rp.Scan(line_integrals, geometry, times=0.5 * np.arange(24))
        >>> scan.projections.shape, float(scan.times[-1])
        ((24, 1, 16), 11.5)
        >>> rp.Scan(line_integrals, geometry, weights=np.arange(16) != 5).weights.shape  # a dead column
        (1, 1, 16)
    """

    projections: Any
    geometry: Geometry
    times: NDArray[np.float64]
    weights: Any

    def __init__(
        self, projections: Any, geometry: Geometry, times: ArrayLike | None = None, weights: Any = None
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(
                f"geometry must be a redpsm3d.Geometry, not {type(geometry).__name__}. "
                "For TIGRE's, use Geometry.from_tigre(geo, angles)."
            )
        if not (hasattr(projections, "shape") and hasattr(projections, "dtype")):
            projections = np.asarray(projections)
        if len(projections.shape) == 2 and geometry.detector_shape[0] == 1:
            projections = np.asarray(projections)[:, None, :]
        check_projection_shape(tuple(projections.shape), geometry)
        if np.dtype(projections.dtype).kind not in "buifc":
            raise InputError(f"projections must hold numbers, not {projections.dtype}.")
        weights = None if weights is None else checked_weights(weights, geometry.projection_shape)
        _check_values(projections, weights)
        checked = finite_array(np.arange(len(geometry)) if times is None else times, "times")
        if checked.shape != (len(geometry),):
            raise InputError(
                f"times has shape {checked.shape}, but there are {len(geometry)} views. Give one time for "
                "each view, repeated where views are simultaneous."
            )
        object.__setattr__(self, "projections", projections)
        object.__setattr__(self, "geometry", geometry)
        object.__setattr__(self, "times", checked)
        object.__setattr__(self, "weights", weights)

    def __repr__(self) -> str:
        return f"Scan({self.geometry}, {len(np.unique(self.times))} times)"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the scan as a Zarr group that ``load_scan`` opens. ``path`` must not exist yet.

        Example:
            >>> scan.save("scan.zarr")
            >>> rp.load_scan("scan.zarr").geometry == scan.geometry
            True
        """
        write_scan(path, self.projections, self.geometry, self.times, self.weights)


def _is_in_memory(array: Any) -> bool:
    return isinstance(array, np.ndarray) and not isinstance(array, np.memmap)


def _check_values(projections: Any, weights: Any) -> None:
    """What lies in files is checked when it is read."""
    for view, image in enumerate(weights if _is_in_memory(weights) else ()):
        require_valid(image[None], view)
    if _is_in_memory(projections) and (weights is None or _is_in_memory(weights)):
        for view, image in enumerate(projections):
            counted = image if weights is None else np.where(weights[view % len(weights)] > 0, image, 0)
            require_finite(counted[None], "The projections", view)


def on_geometry(scan: Scan, geometry: Geometry) -> Scan:
    return Scan(scan.projections, geometry, scan.times, scan.weights)


def split_geometry(scan: Scan) -> Geometry:
    """The geometry with a view for each part of a complex one."""
    parts = parts_of(scan.projections)
    return scan.geometry if parts == 1 else scan.geometry[np.arange(len(scan.geometry)).repeat(parts)]


def open_scan(path: str | os.PathLike[str]) -> Scan:
    """What ``Scan.save`` wrote."""
    return Scan(*read_saved_scan(path))


def check_projection_shape(shape: tuple[int, ...], geometry: Geometry) -> None:
    if shape == geometry.projection_shape:
        return
    if shape[1:] == geometry.detector_shape:
        raise InputError(
            f"There are {shape[0]} projections but {len(geometry)} angles. Give one angle for each view."
        )
    raise InputError(
        f"projections has shape {shape}, but the geometry describes {geometry.projection_shape} "
        "as (views, rows, columns). Check the order of the axes and the detector's shape."
    )
