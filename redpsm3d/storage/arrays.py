"""Zarr v3 groups and uncompressed arrays on a ``Store``.

Any Zarr library opens these. Chunks are read and written here, not through zarr-python, because a missing
chunk must be an error, a write must be durable, and a halo must be read without its whole chunk.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.placement import OnGpu, fetched, kept, own_gpu

from .._version import __version__
from ..errors import InputError
from . import checksums
from .stores import DamagedStore, MemoryStore, Store
from .tiling import Grid, Region, index_box, overlap, shape_of, whole, within

_DTYPES = ("float32", "float64", "complex64")
_KEYS = {"name": "default", "configuration": {"separator": "."}}


def write_json(store: Store, key: str, content: dict[str, Any]) -> None:
    store.put(key, np.frombuffer(json.dumps(content, indent=1).encode(), np.uint8))


def read_json(store: Store, key: str) -> dict[str, Any] | None:
    """None if there is no such key, or it holds no JSON object."""
    try:
        content = json.loads(store.read_bytes(key) or b"null")
    except ValueError:
        return None
    return content if isinstance(content, dict) else None


def write_group(store: Store, name: str, attributes: dict[str, Any] | None = None) -> None:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}
    write_json(store, f"{name}/zarr.json".lstrip("/"), group)


def write_header(store: Store, kind: str, version: int, content: dict[str, Any]) -> None:
    """Write the root group, which says what the store is. This is one atomic step."""
    header = {"format": kind, "format_version": version, "software_version": __version__, **content}
    write_group(store, "", {"redpsm3d": header})


def stored_header(store: Store) -> dict[str, Any]:
    """The header, or nothing if the store is not ours."""
    attributes = (read_json(store, "zarr.json") or {}).get("attributes")
    header = attributes.get("redpsm3d") if isinstance(attributes, dict) else None
    return header if isinstance(header, dict) else {}


def read_header(store: Store, kind: str, version: int) -> dict[str, Any]:
    header = stored_header(store)
    if header.get("format") != kind:
        found = f"it is a {header['format']}" if "format" in header else "check the path"
        raise InputError(f"{store} is not a redpsm3d {kind}: {found}.")
    if header.get("format_version") not in range(1, version + 1):
        raise InputError(
            f"{store} has {kind} format version {header.get('format_version')}, written by redpsm3d "
            f"{header.get('software_version')}; this is {__version__}, which reads up to {version}. "
            "Upgrade redpsm3d."
        )
    return header


@dataclass(frozen=True, eq=False)
class ChunkedArray:
    """A handle that is cheap to send to a worker. A task writes whole chunks, so it can safely run twice."""

    store: Store
    name: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any] = np.dtype("<f4")  # noqa: RUF009
    checksummed: bool = False

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.shape, self.chunks)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def declare(self, *dimensions: str) -> "ChunkedArray":
        """Write the Zarr metadata, and return the array with checksums. Scratch arrays do without both."""
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            "chunk_key_encoding": _KEYS,
            "fill_value": ["NaN", "NaN"]
            if self.dtype.kind == "c"
            else "NaN",  # shows a loss to other readers
            "codecs": checksums.codecs(self.chunks),
            "dimension_names": dimensions or [None] * self.ndim,
        }
        write_json(self.store, f"{self.name}/zarr.json", metadata)
        return replace(self, checksummed=True)

    @classmethod
    def open(cls, store: Store, name: str) -> "ChunkedArray":
        metadata = read_json(store, f"{name}/zarr.json")
        if metadata is None:
            raise DamagedStore.of(f"{store}/{name}/zarr.json", None, 0)
        chunks = metadata.get("chunk_grid", {}).get("configuration", {}).get("chunk_shape", ())
        checksummed = metadata.get("codecs") == checksums.codecs(chunks)
        known = chunks and (checksummed or metadata.get("codecs") == checksums.PLAIN_CODECS)
        if (
            not known
            or metadata.get("chunk_key_encoding") != _KEYS
            or metadata.get("data_type") not in _DTYPES
        ):
            raise InputError(f"{store}/{name} was rewritten in another layout. Use the original store.")
        dtype = np.dtype(metadata["data_type"]).newbyteorder("<")
        return cls(store, name, tuple(metadata["shape"]), tuple(chunks), dtype, checksummed)

    def _key(self, cell: tuple[int, ...]) -> str:
        return ".".join([f"{self.name}/c", *map(str, cell)])

    def write(self, region: Region, values: NDArray[Any]) -> None:
        """Store one chunk. The caller must not change ``values`` afterwards."""
        (cell,) = self.grid.cells_in(region)
        if own_gpu():
            assert isinstance(self.store, MemoryStore)
            self.store.put(self._key(cell), kept(values.reshape(shape_of(region))))
            return
        chunk = np.ascontiguousarray(values, self.dtype).reshape(shape_of(self.grid.region(cell)))
        if chunk.shape != self.chunks:
            chunk = np.pad(
                chunk, [(0, full - size) for full, size in zip(self.chunks, chunk.shape, strict=True)]
            )
        self.store.put(self._key(cell), chunk, self.checksummed)

    def pieces(self, region: Region) -> Iterator[tuple[Region, NDArray[Any]]]:
        """The chunks that ``region`` touches, each with the region that it holds. Do not change them.

        Only what lies within ``region`` is sure to have been checked. To or from a GPU, only that is given.
        """
        for cell in self.grid.cells_in(region):
            held = self.grid.region(cell)
            used = within(overlap(held, region), held) if self.checksummed else None
            chunk = self.store.get(self._key(cell), self.chunks, self.dtype, used)
            given = overlap(held, region) if own_gpu() or isinstance(chunk, OnGpu) else held
            yield given, fetched(chunk[within(given, held)])

    def read(self, region: Region | None = None) -> NDArray[Any]:
        """The values in ``region``. Do not change them: they may be the store's own."""
        region = whole(self.shape) if region is None else region
        result: Any = None
        gpu, shape = own_gpu(), shape_of(region)
        empty: Any = partial(gpu.empty, *shape) if gpu else partial(np.empty, shape, self.dtype)
        for held, chunk in self.pieces(region):
            if held == region:
                return chunk
            result = empty() if result is None else result
            shared = overlap(held, region)
            result[within(shared, region)] = chunk[within(shared, held)]
        return empty() if result is None else result

    def delete(self) -> None:
        self.store.delete(self.name)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> NDArray[Any]:
        """NumPy's indexing. With slices and integers alone, only the box that they span is read."""
        try:
            box, rest = index_box(index, self.shape)
        except InputError:
            box, rest = whole(self.shape), index
        return np.array(self.read(box)[rest])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.read(), dtype)


def write_table(store: Store, name: str, values: NDArray[Any]) -> None:
    """Store a small array as one float64 chunk."""
    array = ChunkedArray(store, name, values.shape, values.shape, np.dtype("<f8")).declare()
    array.write(whole(values.shape), values)


def read_table(store: Store, name: str) -> NDArray[np.float64]:
    return np.array(ChunkedArray.open(store, name))
