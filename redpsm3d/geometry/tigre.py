"""TIGRE's geometry, reduced to per-view vectors. TIGRE itself is never imported."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import finite_array, grid_shape, lengths
from ..errors import InputError


def _turn(axis: int, angles: NDArray[np.float64]) -> NDArray[np.float64]:
    """Right-handed rotations about x, y or z (``axis`` 0, 1, 2), as ``(views, 3, 3)``."""
    a, b = (axis + 1) % 3, (axis + 2) % 3
    matrices = np.zeros((len(angles), 3, 3))
    matrices[:, axis, axis] = 1
    matrices[:, a, a] = matrices[:, b, b] = np.cos(angles)
    matrices[:, b, a] = np.sin(angles)
    matrices[:, a, b] = -np.sin(angles)
    return matrices


def _required(geo: Any, name: str) -> Any:
    if getattr(geo, name, None) is None:
        raise InputError(f"The TIGRE geometry has no {name}. Set geo.{name}.")
    return getattr(geo, name)


def _per_view(geo: Any, name: str, views: int, width: int) -> NDArray[np.float64]:
    """A field that is constant, given per view or missing (zero), as ``(views, width)``."""
    value = getattr(geo, name, None)
    array = finite_array(0.0 if value is None else value, f"geo.{name}")
    if array.size == width or (array.size == 1 and not array.any()):
        return np.broadcast_to(array.ravel(), (views, width))
    if array.shape == (views, width) or (width == 1 and array.size == views):
        return array.reshape(views, width)
    wanted = f"one number or ({views},)" if width == 1 else f"({width},) or ({views}, {width})"
    raise InputError(f"geo.{name} has shape {array.shape}, but with {views} angles it must be {wanted}.")


def read_grid(geo: Any, name: str, axes: int) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The shape and spacing of the ``Voxel`` or the ``Detector`` grid."""
    shape = grid_shape(_required(geo, f"n{name}"), axes, f"geo.n{name}")
    extent, spacing = getattr(geo, f"s{name}", None), getattr(geo, f"d{name}", None)
    if extent is None:
        return shape, lengths(_required(geo, f"d{name}"), axes, f"geo.d{name}")
    implied = np.divide(lengths(extent, axes, f"geo.s{name}"), shape)
    spacing = lengths(implied if spacing is None else spacing, axes, f"geo.d{name}")
    if not np.allclose(spacing, implied, rtol=1e-3, atol=0):
        raise InputError(
            f"geo.s{name} / geo.n{name} is {implied.tolist()}, but geo.d{name} is {list(spacing)}. "
            "Make them agree."
        )
    return shape, spacing


def read_mode(geo: Any) -> str:
    return getattr(geo, "mode", None) or "cone"


def read_vectors(geo: Any, angles: NDArray[np.float64], pixel_size: tuple[float, ...]) -> NDArray[np.float64]:
    """The ``(views, 12)`` vectors that ``Geometry.from_vectors`` describes."""
    views = len(angles)
    euler = angles if angles.ndim == 2 else np.pad(angles[:, None], ((0, 0), (0, 2)))
    cone = read_mode(geo) == "cone"
    zero = np.zeros(views)
    to_axis = to_detector = zero
    if cone:
        for name in ("DSO", "DSD"):
            if (finite_array(_required(geo, name), f"geo.{name}") <= 0).any():
                raise InputError(f"geo.{name} is a distance from the source and must be positive.")
        to_axis, to_detector = (_per_view(geo, name, views, 1)[:, 0] for name in ("DSO", "DSD"))

    tilt = _per_view(geo, "rotDetector", views, 3)
    detector = _turn(2, tilt[:, 2]) @ _turn(1, tilt[:, 1]) @ _turn(0, tilt[:, 0])
    offset_v, offset_u = _per_view(geo, "offDetector", views, 2).T
    at_angle_zero = np.stack(
        [
            np.stack([to_axis if cone else zero - 1, zero, zero], axis=1),
            np.stack([to_axis - to_detector, offset_u, offset_v], axis=1),
            detector[:, :, 1] * pixel_size[1],
            detector[:, :, 2] * pixel_size[0],
        ],
        axis=1,
    )
    gantry = _turn(2, euler[:, 0]) @ _turn(1, euler[:, 1]) @ _turn(2, euler[:, 2])
    vectors = at_angle_zero @ gantry.transpose(0, 2, 1)
    sideways = np.stack([-np.sin(euler[:, 0]), np.cos(euler[:, 0]), zero], axis=1)
    shift = _per_view(geo, "COR", views, 1) * sideways - _per_view(geo, "offOrigin", views, 3)[:, ::-1]
    vectors[:, 1] += shift
    if cone:
        vectors[:, 0] += shift
    return vectors.reshape(views, 12)
