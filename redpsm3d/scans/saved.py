"""The scan format: a Zarr group with the projections, the geometry, the times and any weights."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import require_finite
from ..errors import InputError
from ..geometry.geometry import Geometry
from ..storage.arrays import ChunkedArray, read_header, read_table, stored_header, write_header, write_table
from ..storage.stores import Store, is_vacant, open_store
from ..storage.tiling import Region
from .blocks import parts_of, read_rows, read_weights

FORMAT_VERSION = 3
"""A scan without weights, or with all at 1, is written as version 2, which earlier releases read."""
_CHUNK_PIXELS = 1 << 20
_PARTS = ("projections", "weights", "vectors", "angles", "times")


def write_acquisition(store: Store, geometry: Geometry, times: NDArray[np.float64]) -> dict[str, Any]:
    """Store the per-view tables, and return the rest of the geometry for the header."""
    for name, table in {"vectors": geometry.vectors, "angles": geometry.angles, "times": times}.items():
        write_table(store, name, table)
    return {
        name: getattr(geometry, name) for name in ("mode", "detector_shape", "volume_shape", "voxel_size")
    }


def read_acquisition(store: Store, header: dict[str, Any]) -> tuple[Geometry, NDArray[np.float64]]:
    vectors, angles, times = (read_table(store, name) for name in ("vectors", "angles", "times"))
    return Geometry(vectors=vectors, angles=angles, **header["geometry"]), times


def _write_array(
    store: Store, name: str, source: Any, check: Callable[[NDArray[Any], Region], object]
) -> None:
    views, rows, columns = shape = tuple(map(int, source.shape))
    band = min(rows, max(_CHUNK_PIXELS // columns, 1))
    chunks = (min(views, max(_CHUNK_PIXELS // (band * columns), 1)), band, columns)
    dtype = np.dtype("<c8" if parts_of(source) == 2 else "<f4")
    array = ChunkedArray(store, name, shape, chunks, dtype).declare("view", "row", "column")
    for region in array.grid:
        check(block := read_rows(source, *region[:2]), region)
        array.write(region, block)


def write_scan(
    path: str | os.PathLike[str],
    projections: Any,
    geometry: Geometry,
    times: NDArray[np.float64],
    weights: Any,
) -> None:
    store = open_store(path)
    if not is_vacant(store):
        raise InputError(f"{store} already exists. Choose another name, or delete it first.")

    extremes: set[float] = set()

    def check(block: NDArray[Any], region: Region) -> None:
        own = np.ones(()) if weights is None else read_weights(weights, 1, region)
        extremes.update((float(own.min()), float(own.max())))
        require_finite(np.where(own > 0, block, 0), "The projections", region[0].start)

    try:
        _write_array(store, "projections", projections, check)
        weights = None if extremes == {1} else weights
        if weights is not None:
            _write_array(store, "weights", weights, lambda *_: None)  # ``check`` has read them all
        header = {"geometry": write_acquisition(store, geometry, times)}
    except BaseException:
        for name in _PARTS:
            store.delete(name)
        raise
    write_header(store, "scan", 2 if weights is None else FORMAT_VERSION, header)


def is_saved_scan(path: str | os.PathLike[str]) -> bool:
    return stored_header(open_store(path)).get("format") == "scan"


def read_saved_scan(path: str | os.PathLike[str]) -> tuple[ChunkedArray, Geometry, NDArray[np.float64], Any]:
    """The arguments of its ``Scan``. The projections and the weights are still unread."""
    store = open_store(path)
    header = read_header(store, "scan", FORMAT_VERSION)
    weights = ChunkedArray.open(store, "weights") if header["format_version"] >= 3 else None
    return ChunkedArray.open(store, "projections"), *read_acquisition(store, header), weights
