"""The scan format: a Zarr group with the projections, the geometry and the times."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import require_finite
from ..errors import InputError
from ..geometry.geometry import Geometry
from ..storage.arrays import ChunkedArray, read_header, read_table, stored_header, write_header, write_table
from ..storage.stores import Store, is_vacant, open_store

FORMAT_VERSION = 2
_CHUNK_PIXELS = 1 << 20
_PARTS = ("projections", "vectors", "angles", "times")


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


def write_scan(
    path: str | os.PathLike[str], projections: Any, geometry: Geometry, times: NDArray[np.float64]
) -> None:
    store = open_store(path)
    if not is_vacant(store):
        raise InputError(f"{store} already exists. Choose another name, or delete it first.")
    views, rows, columns = shape = geometry.projection_shape
    band = min(rows, max(_CHUNK_PIXELS // columns, 1))
    chunks = (min(views, max(_CHUNK_PIXELS // (band * columns), 1)), band, columns)
    dtype = np.dtype("<c8" if np.dtype(projections.dtype).kind == "c" else "<f4")
    try:
        array = ChunkedArray(store, "projections", shape, chunks, dtype).declare("view", "row", "column")
        for region in array.grid:
            block = np.asarray(projections[region[:2]], dtype)
            require_finite(block, "The projections", region[0].start)
            array.write(region, block)
        described = write_acquisition(store, geometry, times)
    except BaseException:
        for name in _PARTS:
            store.delete(name)
        raise
    write_header(store, "scan", FORMAT_VERSION, {"geometry": described})


def is_saved_scan(path: str | os.PathLike[str]) -> bool:
    return stored_header(open_store(path)).get("format") == "scan"


def read_saved_scan(path: str | os.PathLike[str]) -> tuple[ChunkedArray, Geometry, NDArray[np.float64]]:
    """The projections, still unread, the geometry and the times."""
    store = open_store(path)
    geometry, times = read_acquisition(store, read_header(store, "scan", FORMAT_VERSION))
    return ChunkedArray.open(store, "projections"), geometry, times
