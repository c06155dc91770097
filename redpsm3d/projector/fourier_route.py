"""When the Fourier route is faster than the tile kernels, and the stacks of whole slices that it works on."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ..geometry.rays import Rays
from ..storage.tiling import Grid

if TYPE_CHECKING:
    from redpsm3d_kernels.fourier import FourierBackend

GPU_GRAIN = 4
"""A task on a GPU is so many times as large as suits a CPU."""
_LEAST_WORK = 1 << 25  # voxel-views; a smaller pass takes hundredths of a second, and keeps the exact boxes
# Nanoseconds, measured with AVX2. They are constants so that the machine cannot change the answer.
_A_TRANSFORM, _A_VOXEL, _A_FREQUENCY = 1e5, 4.5, 10.0
_TILES_THIN, _TILES_TALL, _TILES_A_VOLUME = 2.3, 0.45, 0.07
_LARGEST_STACK = 1 << 23  # voxels of all its volumes
_KNOTS = 8
_VIEW_COPIES, _BLOCK_COPIES = 4, 10
_SPECTRUM = 3  # slices
_FLOATS = (3, 16)  # for each voxel of a stack: on the host; and on a GPU, which holds whole complex spectra
_BATCH_PIXELS, _BLOCK_PIXELS = 1 << 23, 1 << 20


def is_faster(rays: Rays, shape: tuple[int, ...], volumes: int = 1, seen: int = 1) -> bool:
    """For so many ``volumes`` of this shape, of which ``seen`` are in each view."""
    views, voxels = len(rays.matrices), shape[1] * shape[2]
    if not rays.level or views * math.prod(shape) < _LEAST_WORK:
        return False
    pitch = rays.pitch(shape)
    frequencies = math.hypot(*shape[1:]) * min(0.6 * pitch, 1.0)
    fourier = volumes * (_A_TRANSFORM + _A_VOXEL * voxels) + views * seen * frequencies * _A_FREQUENCY
    a_voxel = _TILES_THIN if rays.layout == "planar" else _TILES_TALL * max(16 / shape[0], 1)
    return fourier < views * voxels * a_voxel * (1 + _TILES_A_VOLUME * seen)


def whole_rows(rays: Rays) -> Doubles:
    """A ``reach`` that widens every window to the whole detector. Footprints ring, so cropping would change them."""
    return np.array([0.0, 8, 8]) * rays.detector_shape[1]


def fourier_backend(rays: Rays, shape: tuple[int, ...]) -> "FourierBackend":
    from redpsm3d_kernels.fourier import FourierBackend, detector_length

    return FourierBackend(detector_length(rays.matrices, shape, rays.detector_shape[1]))


@dataclass(frozen=True)
class SliceStacks:
    """The tasks of the Fourier route. Each call transforms its volumes anew, so batches are long and blocks flat."""

    volumes: int
    """In a task, if the weights are a band. Otherwise it holds all."""
    slices: int
    blocks: Grid
    batch: int
    task_bytes: int

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        scan: tuple[int, ...],
        volumes: int,
        banded: bool,
        cores: int,
        room: float,
        grain: int = 1,
        on_gpu: bool = False,
    ) -> "SliceStacks":
        """For volumes and projections of these shapes, in about ``room`` bytes a task if that can be done.

        Tasks may be ``grain`` times as large as suits a CPU; blocks, which suit its cache, that squared.
        """
        (depth, *plane), (views, rows, columns) = shape, scan
        voxels = int(min(grain * _LARGEST_STACK, room / (8 * _FLOATS[on_gpu] + 2) - math.prod(plane)))
        if banded:
            held = int(np.clip(voxels // math.prod(plane), 1, _KNOTS))
            volumes = -(-volumes // max(-(-volumes // held), -(-cores // depth)))
        stacks = -(-depth // max(voxels // (volumes * math.prod(plane)), 1))
        slices = -(-depth // (-(-stacks // cores) * cores))
        band = min(-(-slices * rows // depth), rows)

        def count(pixels: float, most: int) -> int:
            """Into how many parts ``most`` views are cut."""
            return -(-most // max(int(pixels // (band * columns)), 8))

        batch = -(
            -views // count(min(grain * _BATCH_PIXELS, room / (12 * _VIEW_COPIES) * band / (band + 2)), views)
        )
        parts = count(min(grain**2 * _BLOCK_PIXELS, room / (8 * _BLOCK_COPIES)), batch)
        length = -(-batch // max(parts, -(-cores * band // rows)))
        batch = -(-batch // length) * length
        projecting = (
            math.prod(plane) * (_FLOATS[on_gpu] * volumes * slices + _SPECTRUM)
            + _VIEW_COPIES * batch * (band + 2) * columns
        )
        task = 4 * max(projecting, (_BLOCK_COPIES * length + batch) * band * columns)
        return cls(volumes, slices, Grid(scan, (length, band, columns)), batch, task)
