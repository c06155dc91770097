"""Projection and backprojection of arrays that are held in memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from redpsm3d_kernels.protocol import Floats

from ..checks import require_finite
from ..errors import InputError
from ..geometry.geometry import Geometry
from ..geometry.rays import Rays
from ..runtime.devices import choose_device
from ..runtime.scheduling import Runner, available_cores, local_threads
from ..scans.scan import check_projection_shape
from ..storage.arrays import ChunkedArray
from ..storage.stores import MemoryStore
from ..storage.tiling import Grid, split_volume, whole
from .fourier_route import GPU_GRAIN, SliceStacks, is_faster
from .operator import Operator, Partials

_TILE_VOXELS = 1 << 23
_BATCH_PIXELS = 1 << 23
_ROOM, _GPU_ROOM = 1 << 28, 1 << 31  # bytes a task


def operator_in_memory(
    geometry: Geometry,
    weights: NDArray[Any],
    parts: int,
    device: str = "cpu",
    tile: tuple[int, ...] | None = None,
) -> Operator:
    """An operator with at least ``parts`` tiles, unless the problem is too small to share out."""
    views, rows, columns = geometry.projection_shape
    tiles = split_volume(geometry.volume_shape, _TILE_VOXELS, parts, views)
    batch = min(views, max(_BATCH_PIXELS // (rows * columns), 32))
    shares = parts if math.prod(geometry.projection_shape) > 1 << 18 else 1
    blocks = Grid(geometry.projection_shape, (-(-batch // shares), rows, columns))
    batch = blocks.box[0] * shares
    tiles = tiles if tile is None else Grid(geometry.volume_shape, tile)
    return Operator(Rays.of(geometry), weights, tiles, blocks, batch, device)


def quickest(operator: Operator, resident: bool = False) -> Operator:
    """An operator in memory, by the Fourier route if that is faster. On a GPU, only if it is ``resident``."""
    shape, volumes, banded = operator.tiles.shape, operator.chunks.shape[0], operator.band is not None
    seen = int(np.count_nonzero(operator.weights, axis=1).max())
    is_fed = operator.device != "cpu" and not resident
    if is_fed or operator.motion or not is_faster(operator.rays, shape, volumes, seen):
        return operator
    tasks = (1, _GPU_ROOM, GPU_GRAIN, True) if resident else (available_cores(), _ROOM, 1, False)
    return operator.by_fourier_route(SliceStacks.of(shape, operator.blocks.shape, volumes, banded, *tasks))


def forward(operator: Operator, runner: Runner, volumes: Floats) -> Floats:
    """A applied to ``(K, z, y, x)``."""
    partials = Partials(MemoryStore(), "partials")
    result = np.empty(operator.blocks.shape, np.float32)

    def project_tile(index: int) -> None:
        tile = operator.tile(index)
        tile.forward(operator.backend.upload(volumes[:, *tile.region]), partials)

    def sum_block(index: int) -> None:
        result[operator.blocks[index]] = operator.sum_block(partials, index)

    runner.map(project_tile, len(operator.chunks))
    runner.map(sum_block, len(operator.blocks))
    return result


def as_stored(projections: Floats) -> ChunkedArray:
    array = ChunkedArray(MemoryStore(), "projections", projections.shape, projections.shape)
    array.write(whole(projections.shape), projections)
    return array


def adjoint(operator: Operator, runner: Runner, projections: Floats) -> Floats:
    """Aᵀ applied to ``(view, row, column)``."""
    stored = as_stored(projections)
    result = np.zeros((operator.weights.shape[1], *operator.tiles.shape), np.float32)

    def backproject_tile(index: int) -> None:
        tile, device = operator.tile(index), operator.backend
        part = result[:, *tile.region]
        part[...] = device.download(tile.back(device.upload(part), stored))  # on a CPU, this copies nothing

    runner.map(backproject_tile, len(operator.chunks))
    return result


def gradient(
    operator: Operator, runner: Runner, volumes: Floats, projections: Floats
) -> tuple[Floats, Any, float]:
    """The gradient of ``⟨A volumes, projections⟩`` by the volumes, the motion's coefficients and its swelling."""
    stored, by_volumes = as_stored(projections), np.empty_like(volumes)

    def differentiate_tile(index: int) -> tuple[Any, float]:
        tile = operator.tile(index)
        by_volumes[:, *tile.region], *rest = tile.gradient(
            operator.backend.upload(volumes[:, *tile.region]), stored
        )
        return rest[0], rest[1]  # type: ignore[return-value]

    by_knots, by_swelling = zip(*runner.map(differentiate_tile, len(operator.tiles)), strict=True)
    return by_volumes, sum(by_knots), sum(by_swelling)


def _apply(
    direction: Callable[[Operator, Runner, Floats], Floats],
    values: NDArray[Any],
    geometry: Geometry,
    workers: int | None,
    device: str,
) -> NDArray[Any]:
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}.")
    operator = operator_in_memory(
        geometry, np.ones((len(geometry), 1)), available_cores(), choose_device(device)
    )
    with local_threads(workers or available_cores(), uses_blas=False) as runner:
        run = partial(direction, quickest(operator), runner)
        if np.iscomplexobj(values):
            return run(values.real) + np.complex64(1j) * run(values.imag)
        return run(values)


def _numbers(array: ArrayLike, name: str, unit: str) -> NDArray[Any]:
    values = np.asarray(array)
    if values.dtype.kind not in "buifc" or not values.ndim or not values.size:
        raise InputError(f"{name} must be an array of numbers, not {values.dtype} of shape {values.shape}.")
    values = values.astype(np.complex64 if values.dtype.kind == "c" else np.float32, copy=False)
    require_finite(values, f"The {name} data", unit=unit)
    return values


def project(
    volume: ArrayLike, geometry: Geometry, *, workers: int | None = None, device: str = "cpu"
) -> Floats:
    """Line integrals ``(view, row, column)`` of a static ``(z, y, x)`` volume in 1/mm.

    ``workers`` is the number of threads, by default all cores. ``device`` is ``cpu``, ``cuda`` or ``auto``.

    Example:
        >>> geometry = rp.Geometry.parallel([0.0], (1, 4), pixel_size=0.5)
        >>> rp.project(np.ones((1, 4, 4)), geometry).round(3).tolist()  # through 2 mm
        [[[2.0, 2.0, 2.0, 2.0]]]
    """
    values = _numbers(volume, "volume", "slice")
    if values.shape not in (geometry.volume_shape, geometry.volume_shape[geometry.volume_shape[0] == 1 :]):
        raise InputError(
            f"volume has shape {values.shape}, but the geometry describes {geometry.volume_shape} as (z, y, x)."
        )
    return _apply(forward, values.reshape(1, *geometry.volume_shape), geometry, workers, device)


def backproject(
    projections: ArrayLike, geometry: Geometry, *, workers: int | None = None, device: str = "cpu"
) -> Floats:
    """The exact adjoint of ``project``: from ``(view, row, column)`` to a float32 ``(z, y, x)`` volume.

    It applies no filter, so it is not a reconstruction. ``workers`` and ``device`` are as for ``project``.

    Example:
        >>> geometry = rp.Geometry.parallel(rp.golden_angles(24), (4, 16))
        >>> rp.backproject(np.ones((24, 4, 16)), geometry).shape
        (4, 16, 16)
    """
    values = _numbers(projections, "projection", "view")
    if values.ndim == 2 and geometry.detector_shape[0] == 1:
        values = values[:, None]
    check_projection_shape(values.shape, geometry)
    return _apply(adjoint, values, geometry, workers, device)[0]
