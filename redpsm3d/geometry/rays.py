"""A geometry in the kernels' terms: one projection matrix a view, and the window that a box falls in."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles, Floats, Layout, Views

from ..storage.tiling import Region, corner_of, shape_of
from .geometry import Geometry

_MIN_COLUMN = 6  # shorter columns of voxels leave most lanes of the fast path idle
_NEGLIGIBLE = 1e-4  # pixels, across the whole volume
_VISIBLE_STEPS = 1.1  # pixels to a voxel
_ALIASED = 0.1  # what is left of the footprint's spectrum near its zeros
_MAX_RIPPLE = 0.015
_MAX_SPLIT = 4
_SPARE_COLUMNS = 8  # on each side of a shadow, for the filters along the rows
_VIEWS_AT_ONCE = 4096  # so that the temporary arrays of a long scan stay small


Blur = tuple[list[float], ...] | None
"""The taps of a filter down the detector, and of one across it."""


@dataclass(frozen=True)
class Windows:
    """Where one tile falls in some views. Views that miss it are left out."""

    places: NDArray[np.int64]
    """``(windows, 3)``: the view, first row and first column."""
    shape: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Rays:
    """See ``redpsm3d_kernels.protocol`` for the matrices M and Q; here they span the whole volume and detector."""

    matrices: Doubles
    obliquity: Doubles
    layout: Layout
    split: int
    """Each voxel is projected as ``split³`` smaller ones."""
    detector_shape: tuple[int, int]
    softening: tuple[Floats, Floats]
    """Filters down and across the detector. Pixels finer than voxels would otherwise show them as steps."""
    gain: float
    """The factor by which backprojecting and then projecting one view multiplies a smooth image."""
    chord: float
    """The volume's width in mm."""

    @classmethod
    def of(cls, geometry: Geometry) -> "Rays":
        parts = [slice(at, at + _VIEWS_AT_ONCE) for at in range(0, len(geometry), _VIEWS_AT_ONCE)]
        matrices, slopes = np.empty((len(geometry), 3, 4)), np.empty((len(geometry), 2, 3))
        for part in parts:
            matrices[part] = projection_matrices(geometry[part] if len(parts) > 1 else geometry)
            slopes[part] = central_slopes(matrices[part], geometry.volume_shape)
        layout = _layout(geometry, matrices)
        pitch = np.linalg.norm(slopes, axis=2).mean(axis=0) * (layout != "planar", 1)
        pitch[pitch < _VISIBLE_STEPS] = 0
        split = _split(slopes, pitch) if layout == "general" else 1
        obliquity = _obliquity(matrices, geometry, planar=layout == "planar")
        middle = projected_centre(matrices, geometry.volume_shape)
        chord = np.mean(np.multiply(geometry.volume_shape, geometry.voxel_size)[1:])
        gain = float(chord * np.linalg.norm(obliquity @ middle[:, :, None], axis=1).mean())
        return cls(
            matrices,
            obliquity,
            layout,
            split,
            geometry.detector_shape,
            (_box(pitch[0]), _box(pitch[1])),
            gain,
            float(chord),
        )

    @cached_property
    def level(self) -> bool:
        """Whether rays are parallel, and each stays within one slice."""
        m = self.matrices
        aslant = self.layout == "general" or (self.layout == "upright" and np.abs(m[:, 0, 1:3]).max() > 1e-9)
        return not aslant and not m[:, 2, :3].any()

    def part(self, views: Any, rows: slice, first_slice: int) -> "Rays":
        """For some views and rows, and the volume from ``first_slice`` on."""
        shape = (rows.stop - rows.start, self.detector_shape[1])
        matrices, obliquity = self._moved(views, (first_slice, 0, 0), np.array([[rows.start, 0]]))
        return replace(self, matrices=matrices, obliquity=obliquity, detector_shape=shape)

    def around(self, box: Region, shape: tuple[int, ...]) -> tuple["Rays", NDArray[np.int64]]:
        """For a box within a volume of this ``shape``, and the columns of its shadow; and each view's first column."""
        low, columns = np.array([corner_of(box)], float), self.detector_shape[1]
        first, last = (ends[0, :, 1] for ends in self.bounds(low, low + shape_of(box), 0, slice(None)))
        width = min(scipy.fft.next_fast_len(int((last - first).max()) + 2 * _SPARE_COLUMNS, True), columns)
        lefts = ((first + last - width) // 2).clip(0, columns - width)
        moved = self._moved(slice(None), corner_of(box), np.column_stack([0 * lefts, lefts]))
        share = sum(shape_of(box)[1:]) / sum(shape[1:])
        narrow = replace(
            self, matrices=moved[0], obliquity=moved[1], gain=self.gain * share, chord=self.chord * share
        )
        return replace(narrow, detector_shape=(self.detector_shape[0], width)), lefts

    def _moved(self, views: Any, voxel: Any, pixels: NDArray[np.int64]) -> tuple[Doubles, Doubles]:
        """M and Q of these views, counted from another first ``voxel``, and from other first ``pixels``."""
        matrices, obliquity = self.matrices[views].copy(), self.obliquity[views].copy()
        matrices[:, :2] -= pixels[:, :, None] * matrices[:, 2:]
        matrices[:, :, 3] += matrices[:, :, :3] @ np.asarray(voxel, float)
        obliquity[:, :, 2] += (obliquity[:, :, :2] * pixels[:, None]).sum(axis=2)
        return matrices, obliquity

    def sharpened(self, amount: float, moving: bool) -> "Rays":
        """With the filter ``[−amount, 1 + 2 amount, −amount]`` on the detector.

        Projecting boxes blurs a little more than a perfect detector does. Fitted to such a detector's data, the
        volume makes up for it by overshooting at edges. Rows that each see just one slice have no such blur.
        """
        if not amount:
            return self
        down, across = (
            np.convolve(taps, [-amount, 1 + 2 * amount, -amount]).astype(np.float32)
            for taps in self.softening
        )
        one_to_one = not self.matrices[:, 2, :3].any() and np.allclose(
            np.abs(self.matrices[:, 0, :3]), (1, 0, 0)
        )
        if self.layout == "planar" or (one_to_one and not moving):
            down = self.softening[0]
        return replace(self, softening=(down, across))

    def blurred(self, blur: Blur) -> "Rays":
        """Rows that are problems of their own stay so."""
        if blur is None:
            return self
        down, across = (
            np.convolve(*taps).astype(np.float32) for taps in zip(self.softening, blur, strict=True)
        )
        return replace(
            self, softening=(self.softening[0] if self.layout == "planar" or self.level else down, across)
        )

    def pitch(self, shape: tuple[int, ...]) -> float:
        """Columns of the detector to a voxel, at the volume's centre."""
        return float(np.linalg.norm(central_slopes(self.matrices, shape)[:, 1], axis=1).mean())

    def spectrum(self, views: int, shape: tuple[int, ...]) -> tuple[Doubles, Doubles]:
        """A model of ``A Aᵀ`` for a static volume, on the cosine coefficients of a row.

        The first part is a view's overlap with itself. The second is that with the other views, which falls
        as 1/ω: the reason for the ramp filter.
        """
        pitch = self.pitch(shape)
        frequency = np.arange(self.detector_shape[1]) / (2 * self.detector_shape[1])
        own = self.gain * np.maximum((np.sinc(frequency * max(pitch, 1)) * np.sinc(frequency)) ** 2, _ALIASED)
        return own, own * views / (np.pi * np.hypot(frequency * pitch * max(shape[1:]), 0.5))

    def bounds(self, low: Doubles, high: Doubles, reach: Any, views: slice) -> tuple[NDArray[np.int64], ...]:
        """The first and one past the last pixel of boxes of voxels, each as ``(box, view, row or column)``.

        ``low`` and ``high`` are ``(box, 3)``; ``reach`` is how far motion can carry a voxel. The arithmetic is
        element by element, so a box gets the same answer alone as among others.
        """
        m = self.matrices[None, views]
        centre = ((low + high - 1) / 2).T[:, :, None, None]
        half = ((high - low) / 2 + reach).T[:, :, None, None]
        mapped = m[..., 3] + sum(m[..., axis] * centre[axis] for axis in range(3))
        middle = mapped[..., :2] / mapped[..., 2:]
        nearest = mapped[..., 2:] - sum(np.abs(m[..., 2:, axis]) * half[axis] for axis in range(3))
        half_width = sum(
            np.abs(m[..., :2, axis] - middle * m[..., 2:, axis]) * half[axis] for axis in range(3)
        )
        half_width = half_width / np.maximum(nearest, 1e-6) + [len(taps) // 2 for taps in self.softening]
        first, last = np.floor(middle - half_width + 1e-6), np.ceil(middle + half_width - 1e-6)
        if self.layout == "planar":
            first[..., 0], last[..., 0] = low[:, :1], high[:, :1]
        return tuple(np.clip(edge, 0, self.detector_shape).astype(np.int64) for edge in (first, last))

    def windows(
        self, first: NDArray[np.int64], last: NDArray[np.int64], views: slice, wanted: Any = True
    ) -> Windows | None:
        """Windows of one shape around the ``bounds`` of one box, in those of the views that are ``wanted``."""
        seen = np.flatnonzero((last > first).all(axis=1) & wanted)
        if not len(seen):
            return None
        shape = (last - first)[seen].max(axis=0)
        corners = np.minimum(first[seen], self.detector_shape - shape)
        return Windows(np.column_stack([seen + views.start, corners]), (int(shape[0]), int(shape[1])))

    def windows_of(self, region: Region, reach: Any, views: slice, wanted: Any = True) -> Windows | None:
        low, high = np.array([[[part.start for part in region]], [[part.stop for part in region]]], float)
        first, last = self.bounds(low, high, reach, views)
        return self.windows(first[0], last[0], views, wanted)

    def local(self, region: Region, windows: Windows, weights: NDArray[Any]) -> Iterator[Views]:
        """What the kernels need for a tile: once, or once for each part of a split voxel.

        ``weights`` has a row for each window.
        """
        matrices, obliquity = self._moved(windows.places[:, 0], (0, 0, 0), windows.places[:, 1:])
        parts = (np.arange(self.split) + 0.5) / self.split - 0.5
        share = (weights / self.split**3).astype(np.float32)
        for offset in itertools.product(parts, repeat=3):
            shifted = matrices.copy()
            shifted[:, :, 3] += matrices[:, :, :3] @ np.add(corner_of(region), offset)
            yield Views(shifted, obliquity, share, self.layout, 1 / self.split)


def filter_rows(projections: Floats, weights: NDArray[Any]) -> Floats:
    """Multiply the cosine coefficients of each row by ``weights``. This is symmetric."""
    spectrum = scipy.fft.dct(projections, norm="ortho")
    spectrum *= weights.astype(np.float32)
    return scipy.fft.idct(spectrum, norm="ortho", overwrite_x=True)


def projection_matrices(geometry: Geometry) -> Doubles:
    """``(views, 3, 4)``, from voxel indices to (row, column, 1) times a depth that is 1 at the centre."""
    source, centre, across, up = geometry.vectors.reshape(-1, 4, 3)[:, :, ::-1].transpose(1, 0, 2)
    rows, columns = geometry.detector_shape
    corner = centre - up * rows / 2 - across * columns / 2
    cone = geometry.mode == "cone"
    inverse = np.linalg.inv(np.stack([up, across, corner - source if cone else source], axis=2))
    in_mm = np.concatenate([inverse, -inverse @ (source if cone else corner)[:, :, None]], axis=2)
    if not cone:
        in_mm[:, 2] = (0, 0, 0, 1)
    to_mm = np.diag([*geometry.voxel_size, 1.0])
    to_mm[:3, 3] = -(np.array(geometry.volume_shape) - 1) / 2 * geometry.voxel_size
    return in_mm / in_mm[:, 2:, 3:] @ to_mm


def usual_centre(geometry: Geometry) -> tuple[float, float]:
    """The row and column that the volume's centre falls on: the median over some of the views."""
    matrices = projection_matrices(geometry[:: max(len(geometry) // 64, 1)])
    row, column, _ = np.median(projected_centre(matrices, geometry.volume_shape), axis=0).tolist()
    return row, column


def central_rays(geometry: Geometry) -> Doubles:
    """``(views, 3)``: the unit direction ``(x, y, z)`` along each view's central ray."""
    beams = geometry.vectors[:, :3] - geometry.vectors[:, 3:6] * (geometry.mode == "cone")
    return beams / np.linalg.norm(beams, axis=1, keepdims=True)


def azimuths(geometry: Geometry) -> Doubles:
    """The direction of each view's central ray about z, in radians."""
    beams = central_rays(geometry)
    return np.arctan2(beams[:, 1], beams[:, 0])


def angular_gaps(angles: Doubles, period: float) -> Doubles:
    """From each direction to the next, in their order around the circle."""
    directions = np.sort(angles % period)
    return np.diff(directions, append=directions[0] + period)


def projected_centre(matrices: Doubles, shape: tuple[int, ...]) -> Doubles:
    """``(views, 3)``: the row, column and depth of the volume's centre."""
    return matrices @ np.append((np.array(shape) - 1) / 2, 1)


def central_slopes(matrices: Doubles, shape: tuple[int, ...]) -> Doubles:
    """``(views, 2, 3)``: the rows and columns that a voxel's step moves by, at the volume's centre."""
    centre = projected_centre(matrices, shape)
    return matrices[:, :2, :3] - centre[:, :2, None] * matrices[:, 2:, :3]


def _layout(geometry: Geometry, matrices: Doubles) -> Layout:
    depth, (rows, columns) = geometry.volume_shape[0], geometry.detector_shape
    leaning = (np.abs(matrices[:, 1, 0]) + np.abs(matrices[:, 2, 0]) * max(rows, columns)) * depth
    rising = matrices[:, 0, 0]
    if leaning.max() > _NEGLIGIBLE or not ((rising > 0).all() or (rising < 0).all()):
        return "general"
    if depth >= _MIN_COLUMN:
        return "upright"
    if rows != depth:
        return "general"
    corners = np.array(np.meshgrid(*[(0, n - 1) for n in geometry.volume_shape], [1.0])).reshape(4, -1)
    # How many slices each corner lies from the plane that the middle of its own row sees
    astray = max(
        np.abs((matrices[:, 0] @ c - (c[0] + 0.5) * (matrices[:, 2] @ c)) / rising).max() for c in corners.T
    )
    return "planar" if astray <= (0.5 if depth == 1 else _NEGLIGIBLE) else "general"


def _obliquity(matrices: Doubles, geometry: Geometry, planar: bool) -> Doubles:
    """Q: a voxel's volume times the pixels to a unit of area across the ray is ``|Q (r, c, 1)| / w²``."""
    skip = int(planar)  # a planar problem has neither rows nor z
    size = np.array(geometry.voxel_size[skip:])
    linear = matrices[:, skip:, skip:3] / size
    result = np.zeros((len(matrices), 3, 3))
    if geometry.mode == "cone":
        result[:, skip:, skip:] = np.linalg.inv(linear) * np.abs(np.linalg.det(linear))[:, None, None]
    else:
        result[:, 2, 2] = np.sqrt(np.linalg.det(linear[:, :-1] @ linear[:, :-1].transpose(0, 2, 1)))
    return result * size.prod()


def _box(width: float) -> Floats:
    """The share of each pixel under a centred box."""
    radius = max(int(np.ceil(width / 2 - 0.5)), 0)
    taps = np.clip(max(width, 1) / 2 + 0.5 - np.abs(np.arange(-radius, radius + 1)), 0, 1)
    return (taps / taps.sum()).astype(np.float32)


def _split(slopes: Doubles, softening: Doubles) -> int:
    """How finely to split voxels so that a turned lattice leaves no pattern on the detector.

    Rectangles tile the detector only where the lattice lines up with it. Otherwise a plane of voxels leaves a
    ripple, given by the footprint's spectrum at the lattice's two basic frequencies.
    """
    faces = np.stack([slopes[:, :, pair] for pair in ([0, 1], [0, 2], [1, 2])], axis=1)
    facing = faces[np.arange(len(faces)), np.abs(np.linalg.det(faces)).argmax(axis=1)]
    frequencies = np.linalg.inv(facing)
    footprint = np.sinc(frequencies * np.abs(slopes).max(axis=2)[:, None])
    for split in range(1, _MAX_SPLIT):
        ripple = (footprint * np.sinc(frequencies * split) * np.sinc(frequencies * split * softening)).prod(
            axis=2
        )
        if np.sqrt(2 * (ripple**2).sum(axis=1).mean()) < _MAX_RIPPLE:
            return split
    return _MAX_SPLIT
