"""The rotation axis of a geometry: where it is, and how to move it or turn the views about it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...geometry.geometry import Geometry, regrid_volume


@dataclass(frozen=True, eq=False)
class Orbit:
    """A circular scan about a vertical axis."""

    angles: NDArray[np.float64]
    pivot: complex
    """Where the axis stands, as x + iy in mm."""
    center: float
    """The column that the axis falls on."""
    focal_length: float
    """From source to detector in columns; negative if the columns are mirrored, infinite in parallel beam."""
    level_row: float
    """The row whose rays are level."""


def orbit_of(geometry: Geometry) -> Orbit | None:
    """None unless the views are one arrangement, turned about a vertical axis by the geometry's angles."""
    angles = geometry.angles if geometry.angles.ndim == 1 else geometry.angles[:, 0]
    vectors = geometry.vectors.reshape(-1, 4, 3)
    plane = vectors[..., 0] + 1j * vectors[..., 1]
    turn = np.exp(1j * angles)
    pivot = 0j
    if np.abs(turn - turn[0]).max() > 1e-3:
        pivot = np.linalg.lstsq(np.stack([np.ones_like(turn), turn], axis=1), plane[:, 1], rcond=None)[0][0]
    cone = geometry.mode == "cone"
    at_rest = (plane - pivot * np.array([cone, 1, 0, 0])) / turn[:, None]
    source, centre, across, _ = at_rest[0]
    wander = max(np.abs(at_rest - at_rest[0]).max(), np.ptp(vectors[..., 2], axis=0).max())
    facing = (source.conjugate() * across).imag
    if wander > 0.05 * abs(across) or facing == 0 or vectors[0, 3, 2] == 0:
        return None
    rows, columns = geometry.detector_shape
    center = (columns - 1) / 2 - (source.conjugate() * centre).imag / facing
    focal_length, level_row = np.inf, (rows - 1) / 2
    if cone:
        focal_length = ((source - centre).conjugate() * across).imag / abs(across) ** 2
        level_row += (vectors[0, 0, 2] - vectors[0, 1, 2]) / vectors[0, 3, 2]
    return Orbit(angles, complex(pivot), float(center), float(focal_length), float(level_row))


def with_center(geometry: Geometry, orbit: Orbit, center: float) -> Geometry:
    """Slide the detector along its rows until the axis falls on column ``center``."""
    vectors = geometry.vectors.reshape(-1, 4, 3).copy()
    vectors[:, 1] += (orbit.center - center) * vectors[:, 2]
    return replace(geometry, vectors=vectors)


def with_angles(geometry: Geometry, orbit: Orbit, angles: NDArray[Any]) -> Geometry:
    vectors = geometry.vectors.reshape(-1, 4, 3).copy()
    pivot = orbit.pivot * np.array([geometry.mode == "cone", 1, 0, 0])
    turn = np.exp(1j * (angles - orbit.angles))[:, None]
    plane = (vectors[..., 0] + 1j * vectors[..., 1] - pivot) * turn + pivot
    vectors[..., 0], vectors[..., 1] = plane.real, plane.imag
    return replace(geometry, vectors=vectors, angles=angles)


def wrapped(angles: NDArray[Any]) -> NDArray[np.float64]:
    """Within half a turn of 0."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


def with_level_row(geometry: Geometry, row: float) -> Geometry:
    """Raise the detector until the level rays meet ``row``. The volume stays in the middle of its view."""
    vectors = geometry.vectors.reshape(-1, 4, 3).copy()
    rise = ((geometry.detector_shape[0] - 1) / 2 - row) * vectors[:, 3]
    vectors[:, 1] += rise
    height = rise[0, 2] * geometry.voxel_size[0] / vectors[0, 3, 2]
    return regrid_volume(
        replace(geometry, vectors=vectors), geometry.volume_shape, geometry.voxel_size, (height, 0, 0)
    )


def with_columns_reversed(geometry: Geometry) -> Geometry:
    return replace(geometry, vectors=geometry.vectors.reshape(-1, 4, 3) * np.array([1, 1, -1, 1])[:, None])


def with_shifts(geometry: Geometry, shifts: NDArray[np.float64], of_sample: bool) -> Geometry:
    """The sample's image lies ``(view, 2)`` rows and columns from its place, as the sample or the detector moved."""
    vectors = geometry.vectors.reshape(-1, 4, 3).copy()
    moves = shifts[:, :1] * vectors[:, 3] + shifts[:, 1:] * vectors[:, 2]
    if of_sample and geometry.mode == "cone":
        moves *= geometry.voxel_size[2] / np.linalg.norm(vectors[0, 2])
        vectors[:, 0] -= moves
    vectors[:, 1] -= moves
    slices, *plane = geometry.volume_shape
    taller = slices + 2 * round(np.abs(shifts[:, 0]).max()) * of_sample
    return regrid_volume(replace(geometry, vectors=vectors), (taller, *plane), geometry.voxel_size)


def turned(angles: NDArray[Any]) -> NDArray[np.float64]:
    """Since the first view, without the jumps back to the start of a tomogram."""
    steps = wrapped(np.diff(angles))
    return np.append(0, np.cumsum(np.where(np.abs(steps) < np.pi / 4, steps, np.median(steps))))


def axis_in_voxels(geometry: Geometry, pivot: complex) -> NDArray[np.float64]:
    """The y and x of an orbit's ``pivot``."""
    return (np.array(geometry.volume_shape[1:]) - 1) / 2 + np.array(
        [pivot.imag, pivot.real]
    ) / geometry.voxel_size[1:]
