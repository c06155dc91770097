"""Scan geometry: a voxel grid, a pixel grid and four vectors for each view."""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import finite_array, grid_shape, lengths
from ..errors import InputError
from . import tigre
from .angles import warn_if_degrees


@dataclass(frozen=True, eq=False, repr=False)
class Geometry:
    """Where the source and the detector stand in each view. Build one with a class method.

    The volume is centred on the origin. ``geometry[views]`` selects views. Lengths are in mm.

    Example:
        >>> geometry = rp.Geometry.parallel(rp.golden_angles(24), (4, 16), pixel_size=0.5)
        >>> geometry[::2]
        Geometry(parallel, 12 views of (4, 16), volume (4, 16, 16), voxels of (0.5, 0.5, 0.5) mm)
    """

    mode: str
    """``"cone"`` or ``"parallel"``. A fan beam is a cone beam with one row and one slice."""
    vectors: NDArray[np.float64]
    """``(views, 12)``, as described under ``from_vectors``."""
    angles: NDArray[np.float64]
    """``(views,)`` or ``(views, 3)``, in radians."""
    detector_shape: tuple[int, int]
    """Rows and columns."""
    volume_shape: tuple[int, int, int]
    voxel_size: tuple[float, float, float]
    """In mm along ``(z, y, x)``."""

    def __post_init__(self) -> None:
        if self.mode not in ("cone", "parallel"):
            raise InputError(f"The geometry's mode must be 'cone' or 'parallel', not {self.mode!r}.")
        for name, value in {
            "vectors": _checked_vectors(self.vectors),
            "angles": _checked_angles(self.angles),
            "detector_shape": grid_shape(self.detector_shape, 2, "detector_shape (rows, columns)"),
            "volume_shape": grid_shape(self.volume_shape, 3, "volume_shape (z, y, x)"),
            "voxel_size": lengths(self.voxel_size, 3, "voxel_size"),
        }.items():
            object.__setattr__(self, name, value)
        if len(self.angles) != len(self.vectors):
            raise InputError(f"There are {len(self.angles)} angles for {len(self.vectors)} views.")
        self._check_rays()

    def _check_rays(self) -> None:
        source, centre, across, up = self.vectors.reshape(-1, 4, 3).transpose(1, 0, 2)
        ray = centre - source if self.mode == "cone" else source
        normal = np.cross(across, up)
        facing = (ray * normal).sum(axis=1)
        scale = np.prod([np.linalg.norm(v, axis=1) for v in (ray, across, up)], axis=0)
        flat = np.abs(facing) <= 1e-6 * scale
        if flat.any():
            raise InputError(
                f"In view {np.argmax(flat)} no ray crosses the detector: its row and column steps must be "
                "non-zero and not parallel to each other or to the beam."
            )
        if self.mode == "cone":
            normal *= np.sign(facing)[:, None]
            half_size = np.multiply(self.volume_shape, self.voxel_size)[::-1] / 2
            blocked = -(source * normal).sum(axis=1) <= np.abs(normal) @ half_size
            if blocked.any():
                view = int(np.argmax(blocked))
                raise InputError(
                    f"In view {view} the source is inside the volume, or part of the volume is behind it: "
                    f"the source is {np.linalg.norm(source[view]):g} mm from the centre of a volume that "
                    f"measures {(2 * half_size[::-1]).round(6).tolist()} mm. "
                    "Check the source distance, the voxel size and their units."
                )

    @classmethod
    def from_vectors(
        cls,
        vectors: ArrayLike,
        detector_shape: ArrayLike,
        volume_shape: ArrayLike,
        voxel_size: ArrayLike = 1.0,
        mode: str = "cone",
    ) -> "Geometry":
        """Any trajectory, from ``(views, 12)`` numbers in mm.

        Each view has four ``(x, y, z)`` vectors: the source (in parallel beam, the direction of the rays),
        the detector's centre, the step to the next column, and the step to the next row.
        ``detector_shape`` is ``(rows, columns)``. ``volume_shape`` and ``voxel_size`` are along ``(z, y, x)``.

        Example:
            >>> source, centre, column, row = (100, 0, 0), (-100, 0, 0), (0, 1, 0), (0, 0, 1)
            >>> rp.Geometry.from_vectors([[*source, *centre, *column, *row]], (4, 16), (4, 16, 16), 0.5)
            Geometry(cone, 1 views of (4, 16), volume (4, 16, 16), voxels of (0.5, 0.5, 0.5) mm)
        """
        table = _checked_vectors(vectors)
        to_source = table[:, :3] - table[:, 3:6] if mode == "cone" else -table[:, :3]
        angles = np.arctan2(to_source[:, 1], to_source[:, 0])
        grids: Any = (detector_shape, volume_shape, voxel_size)
        return cls(mode, table, angles, *grids)

    @classmethod
    def from_tigre(cls, geo: Any, angles: ArrayLike) -> "Geometry":
        """Read any object with TIGRE's attributes. ``angles`` is ``(views,)`` or ZYZ Euler ``(views, 3)``.

        Lengths are in mm and angles in radians. docs/geometry.md lists the attributes.

        Example:
            >>> from types import SimpleNamespace
            >>> geo = SimpleNamespace(mode="cone", DSO=100, DSD=200, nDetector=(4, 16), dDetector=(1, 1))
            >>> geo.nVoxel, geo.dVoxel = (4, 16, 16), (0.5, 0.5, 0.5)
            >>> rp.Geometry.from_tigre(geo, rp.golden_angles(24, 2 * np.pi))
            Geometry(cone, 24 views of (4, 16), volume (4, 16, 16), voxels of (0.5, 0.5, 0.5) mm)
        """
        checked = _checked_angles(angles)
        warn_if_degrees(checked if checked.ndim == 1 else checked[:, 0])
        detector_shape, pixel_size = tigre.read_grid(geo, "Detector", 2)
        vectors = tigre.read_vectors(geo, checked, pixel_size)
        return cls(tigre.read_mode(geo), vectors, checked, detector_shape, *tigre.read_grid(geo, "Voxel", 3))

    @classmethod
    def parallel(
        cls,
        angles: ArrayLike,
        detector_shape: ArrayLike,
        pixel_size: ArrayLike = 1.0,
        *,
        volume_shape: ArrayLike | None = None,
        voxel_size: ArrayLike | None = None,
        center: float | None = None,
    ) -> "Geometry":
        """A circular parallel-beam scan about the z axis.

        Args:
            angles: ``(views,)``, in radians.
            detector_shape: ``(rows, columns)``.
            pixel_size: in mm; one number or (height, width).
            volume_shape: ``(z, y, x)``. By default the volume is as wide and high as the detector.
            voxel_size: in mm; one number or ``(z, y, x)``. By default voxels are as large as pixels.
            center: the column of the rotation axis, counted from 0. By default the detector's middle.

        Example:
            >>> rp.Geometry.parallel(rp.sequential_angles(90), (4, 16), 0.2, center=7.25)
            Geometry(parallel, 90 views of (4, 16), volume (4, 16, 16), voxels of (0.2, 0.2, 0.2) mm)
        """
        geo = _circular(detector_shape, pixel_size, volume_shape, voxel_size, center, 1.0)
        return cls.from_tigre(SimpleNamespace(mode="parallel", **geo), angles)

    @classmethod
    def cone(
        cls,
        angles: ArrayLike,
        detector_shape: ArrayLike,
        pixel_size: ArrayLike = 1.0,
        *,
        source_to_axis: float,
        source_to_detector: float,
        volume_shape: ArrayLike | None = None,
        voxel_size: ArrayLike | None = None,
        center: float | None = None,
    ) -> "Geometry":
        """A circular cone-beam scan, or a fan-beam scan if the detector has one row.

        The two distances are in mm. The other arguments and their defaults are those of ``parallel``, with
        pixels scaled to their size at the axis.

        Example:
            >>> angles = rp.sequential_angles(90, 2 * np.pi)
            >>> rp.Geometry.cone(angles, (4, 16), 0.2, source_to_axis=100, source_to_detector=400)
            Geometry(cone, 90 views of (4, 16), volume (4, 16, 16), voxels of (0.05, 0.05, 0.05) mm)
        """
        (to_axis,) = lengths(source_to_axis, 1, "source_to_axis")
        (to_detector,) = lengths(source_to_detector, 1, "source_to_detector")
        geo = _circular(detector_shape, pixel_size, volume_shape, voxel_size, center, to_detector / to_axis)
        return cls.from_tigre(SimpleNamespace(mode="cone", DSO=to_axis, DSD=to_detector, **geo), angles)

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, views: Any) -> "Geometry":
        index = np.atleast_1d(np.arange(len(self))[views])
        return replace(self, vectors=self.vectors[index], angles=self.angles[index])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and all(
            np.array_equal(value, getattr(other, name)) for name, value in vars(self).items()
        )

    def __repr__(self) -> str:
        return (
            f"Geometry({self.mode}, {len(self)} views of {self.detector_shape}, "
            f"volume {self.volume_shape}, voxels of {self.voxel_size} mm)"
        )

    @property
    def projection_shape(self) -> tuple[int, int, int]:
        """``(views, rows, columns)``.

        Example:
            >>> geometry.projection_shape
            (24, 4, 16)
        """
        return (len(self), *self.detector_shape)


def _checked_vectors(vectors: ArrayLike) -> NDArray[np.float64]:
    table = finite_array(vectors, "vectors")
    if table.shape[1:] not in ((12,), (4, 3)) or not len(table):
        raise InputError(f"vectors has shape {table.shape}, but must be (views, 12).")
    return table.reshape(-1, 12)


def _checked_angles(angles: ArrayLike) -> NDArray[np.float64]:
    array = np.atleast_1d(finite_array(angles, "angles"))
    if array.shape[1:] not in ((), (3,)) or not len(array):
        raise InputError(f"angles has shape {array.shape}, but must be (views,) or (views, 3), in radians.")
    return array


def _circular(
    detector_shape: ArrayLike,
    pixel_size: ArrayLike,
    volume_shape: ArrayLike | None,
    voxel_size: ArrayLike | None,
    center: float | None,
    magnification: float,
) -> dict[str, Any]:
    """TIGRE's grid fields for a circular scan."""
    rows, columns = grid_shape(detector_shape, 2, "detector_shape (rows, columns)")
    height, width = lengths(pixel_size, 2, "pixel_size")
    at_axis = np.array([height, width, width]) / magnification
    voxel = lengths(at_axis if voxel_size is None else voxel_size, 3, "voxel_size")
    if volume_shape is None:
        volume_shape = np.maximum(np.round(at_axis * (rows, columns, columns) / voxel), 1)
    middle = (columns - 1) / 2
    axis = middle if center is None else float(finite_array(center, "center"))
    return {
        "nDetector": (rows, columns),
        "dDetector": (height, width),
        "offDetector": (0.0, (middle - axis) * width),
        "nVoxel": grid_shape(volume_shape, 3, "volume_shape (z, y, x)"),
        "dVoxel": voxel,
    }


def regrid_detector(
    geometry: Geometry,
    corner: tuple[float, float],
    shape: tuple[int, int],
    step: tuple[float, float] = (1, 1),
) -> Geometry:
    """The geometry after cropping, padding or binning the detector; the volume stays.

    The new detector has ``shape`` pixels, each ``step`` old ones in size, and its first pixel starts
    where the old pixel ``corner`` (row, column) starts.
    """
    vectors = geometry.vectors.reshape(-1, 4, 3).copy()
    for axis, vector in ((0, 3), (1, 2)):
        move = corner[axis] + shape[axis] * step[axis] / 2 - geometry.detector_shape[axis] / 2
        vectors[:, 1] += move * vectors[:, vector]
        vectors[:, vector] *= step[axis]
    return replace(geometry, vectors=vectors, detector_shape=shape)


def regrid_volume(
    geometry: Geometry, shape: ArrayLike, voxel_size: ArrayLike, centre: ArrayLike = (0.0, 0.0, 0.0)
) -> Geometry:
    """The geometry with another voxel grid, whose centre is ``centre`` mm (z, y, x) from the old one's."""
    vectors = geometry.vectors.reshape(-1, 4, 3).copy()
    vectors[:, (0 if geometry.mode == "cone" else 1) : 2] -= np.asarray(centre)[::-1]
    grid: dict[str, Any] = {"volume_shape": shape, "voxel_size": voxel_size}
    return replace(geometry, vectors=vectors, **grid)


def cropped_volume(geometry: Geometry, box: tuple[slice, ...]) -> Geometry:
    """The geometry with only this box of its volume."""
    low, high = np.array([(part.start, part.stop) for part in box]).T
    centre = (low + high - geometry.volume_shape) / 2 * geometry.voxel_size
    return regrid_volume(geometry, high - low, geometry.voxel_size, centre)
