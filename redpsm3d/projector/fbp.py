"""Windowed FBP/FDK: the ordinary reconstruction from the views nearest in time, as a baseline."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Backend, Doubles, Floats
from redpsm3d_kernels.windows import cut

from ..errors import InputError
from ..geometry.rays import Rays, Windows, angular_gaps, azimuths, central_slopes, projected_centre
from ..runtime.devices import backend
from ..scans.blocks import parts_of, read_block
from ..scans.scan import Scan
from ..storage.tiling import Region, index_box, shape_of, split, within
from .edges import Edges
from .fourier_route import fourier_backend, is_faster, whole_rows
from .nearest_views import NearestViews

_PIXELS_AT_ONCE, _LONGER = 1 << 21, 4


def _shares(angles: Doubles, period: float) -> Doubles:
    """The part of a half turn that each view stands for. Repeated directions share equally."""
    directions, which, counts = np.unique(
        np.round(angles % period, 5), return_inverse=True, return_counts=True
    )
    gaps = angular_gaps(directions, period + 1e-5)
    gaps = np.minimum(gaps, max(np.pi / 8, 2 * float(np.median(gaps))))  # a missing wedge is not filled in
    return ((gaps + np.roll(gaps, 1)) / 2 / counts)[which] * np.pi / period


def _window(scan: Scan, angles: Doubles, period: float, time: float, size: int | None) -> NDArray[np.int64]:
    """By default, the fewest views that see from all sides, and at least half as many as there are columns."""
    distance, nearest = np.abs(scan.times - time), NearestViews(scan, time)
    if size is None:
        size = scan.geometry.detector_shape[1] // 2 + 1
        size = min(size, max(len(angles) // 4, 16))
        widest = max(1.5 * angular_gaps(angles, period).max(), 2.1 * period / size, np.pi / 24)
        while size < len(angles) and angular_gaps(angles[nearest.first(size)], period).max() > widest:
            size += max(size // 16, 1)
    return np.sort(nearest.among(int(np.sum(distance <= distance[nearest.first(size)[-1]]))))


def _ramp(columns: int) -> tuple[int, Floats]:
    """The padded length and the spectrum of the Ram-Lak filter, for pixels of unit size."""
    length = scipy.fft.next_fast_len(2 * columns, real=True)
    lag = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(lag % 2, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0)
    taps[0] = 0.25
    return length, scipy.fft.rfft(taps).real.astype(np.float32)


def windowed_fbp(scan: Scan, time: float, region: Any = None, window: int | None = None) -> NDArray[Any]:
    """FBP, or FDK in cone beam, from the ``window`` views nearest to ``time``, as if nothing moved.

    It suits circular scans, also with an offset axis or a sample wider than the view. Rays of weight 0 are
    interpolated, and views without any other are passed over.
    ``region`` is as in ``Result.frame``; only the rows that see it, and three more, are read.
    The answer is ``(z, y, x)`` in 1/mm. By default the window has the fewest views that see from all sides.

    Example:
        >>> geometry = rp.Geometry.parallel(rp.golden_angles(96), (1, 16))
        >>> square = np.pad(np.ones((8, 8)), 4)
        >>> volume = rp.windowed_fbp(rp.Scan(rp.project(square, geometry), geometry), time=48, window=32)
        >>> volume.shape, round(float(volume[0, 8, 8]), 1)
        ((1, 16, 16), 1.0)
    """
    if window is not None and window < 1:
        raise InputError(f"window must be at least 1 view, not {window}.")
    geometry = scan.geometry
    box, rest = index_box(region, geometry.volume_shape)
    angles = azimuths(geometry)
    edges = Edges.of(scan, time)
    full_turn = (geometry.mode == "cone" or edges.offset) and angular_gaps(
        angles, 2 * np.pi
    ).max() < np.pi / 2
    period = 2 * np.pi if full_turn else np.pi
    views = _window(scan, angles, period, time, window)
    if angular_gaps(angles[views], 2 * np.pi).max() >= np.pi / 2:  # too few to see the far side
        edges, period = replace(edges, offset=0), period if geometry.mode == "cone" else np.pi
    rays = Rays.of(edges.widened(geometry[views]))
    pixels_per_mm = np.linalg.norm(
        central_slopes(rays.matrices, geometry.volume_shape)[:, 1] / geometry.voxel_size, axis=1
    )
    weights = _shares(angles[views], period) * pixels_per_mm

    parts = parts_of(scan.projections)
    volumes = np.zeros((parts, *shape_of(box)), np.float32)
    fourier = is_faster(rays, shape_of(box))
    kernels = fourier_backend(rays, geometry.volume_shape) if fourier else backend("cpu")
    for stack, batch in _batches(rays, box, fourier):
        if windows := rays.windows_of(stack, whole_rows(rays) * fourier, batch):
            for part in range(parts):
                images = _filtered(scan, rays, windows, views * parts + part, edges)
                volume = volumes[part : part + 1, *within(stack, box)]
                _backproject(volume, rays, stack, windows, images, weights, kernels)
    return (volumes[0] if parts == 1 else volumes[0] + np.complex64(1j) * volumes[1])[rest]


def _batches(rays: Rays, box: Region, fourier: bool) -> Iterator[tuple[Region, slice]]:
    """The tile kernels take a few views of the whole box at a time, and the Fourier route all views of a few slices."""
    views, (depth, *plane) = len(rays.matrices), shape_of(box)
    if everywhere := rays.windows_of(box, 0, slice(0, views)):
        pixels = everywhere.shape[0] * rays.detector_shape[1]
        slices = max(_PIXELS_AT_ONCE * _LONGER * depth // (pixels * views), 1) if fourier else depth
        step = views if fourier else max(_PIXELS_AT_ONCE // pixels, 1)
        yield from product(
            split(box, (slices, *plane)), (slice(at, at + step) for at in range(0, views, step))
        )


def _filtered(scan: Scan, rays: Rays, windows: Windows, numbers: NDArray[np.int64], edges: Edges) -> Floats:
    """The windows, weighted by the cosine of each ray and ramp-filtered over whole rows."""
    (height, _), columns = windows.shape, rays.detector_shape[1]
    length, ramp = _ramp(columns + 2 * edges.skirt)
    centre = np.append((np.array(scan.geometry.volume_shape) - 1) / 2, 1)
    images = np.empty((len(windows.places), *windows.shape), np.float32)
    for view, top, _ in windows.places.tolist():
        rows = read_block(
            scan.projections,
            scan.weights,
            (slice(numbers[view], numbers[view] + 1), slice(top, top + height)),
        )
        axis = projected_centre(rays.matrices[view], scan.geometry.volume_shape)[1]
        rows = edges.shared_out(rows, axis)
        r, c = np.ix_(np.arange(top, top + height) + 0.5, np.arange(columns) + 0.5)
        q = rays.obliquity[view]
        rows *= np.linalg.norm(q @ rays.matrices[view] @ centre) / np.sqrt(
            sum((a * r + b * c + d) ** 2 for a, b, d in q)
        )
        rows = scipy.fft.irfft(scipy.fft.rfft(edges.continued(rows), length) * ramp, length)
        rows = np.ascontiguousarray(rows[..., edges.skirt : edges.skirt + columns])
        rows.flags.writeable = False
        cut(rows, (view, top), windows.places, images)
    return images


def _backproject(
    volume: Floats,
    rays: Rays,
    box: Region,
    windows: Windows,
    images: Floats,
    weights: Doubles,
    kernels: Backend,
) -> None:
    """With no obliquity, the kernels' adjoint is FDK's backprojection: the mean under a voxel, over w²."""
    for views in rays.local(box, windows, weights[windows.places[:, 0], None]):
        views = replace(views, obliquity=np.broadcast_to(np.diag([0.0, 0, 1]), views.obliquity.shape))
        if views.layout == "planar" and not rays.level:
            # That layout divides by w only once: put the slice inside one row
            matrices = views.matrices.copy()
            matrices[:, 0] = 0.5 * matrices[:, 2] + (0.01, 0, 0, 0)
            views = replace(views, matrices=matrices, layout="general")
        kernels.back(volume, views, images, None)
