"""Opening a stored movie without reading it."""

import json
import math
import shutil
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...storage.tiling import Region, shape_of
from ..excerpt import FORMAT_VERSION
from ..export.coding import FLOATS, Coding

FORMATS = "a result, or a (t, z, y, x) array in a .npy, .npz, Zarr or TIFF file"
_DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    LookupError,
    SyntaxError,
    TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


@dataclass(frozen=True)
class Stored:
    array: Any
    """It takes one slice for each axis."""
    times: list[float] | None = None
    """Those that ``export`` recorded."""
    reading_bytes: int = 0
    """What a read takes beside its answer."""
    coding: Coding = FLOATS


@dataclass(frozen=True)
class _Planes:
    """An array that is read a plane at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    plane: Callable[[tuple[int, ...]], NDArray[Any]]

    def __getitem__(self, region: Region) -> NDArray[Any]:
        values = np.empty(shape_of(region), self.dtype)
        for index in np.ndindex(values.shape[:-2]):
            at = tuple(part.start + i for part, i in zip(region, index, strict=False))
            values[index] = self.plane(at)[region[-2:]]
        return values


def _mapped(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], order: Any) -> _Planes:
    """The file is mapped anew for each plane, or every page read would stay in the process's memory."""
    if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
        raise EOFError("it ends before its last frame")
    return _Planes(shape, dtype, lambda at: np.memmap(path, dtype, "r", offset, shape, order)[at])


def _open_npy(path: Path) -> Stored:
    array = np.lib.format.open_memmap(path, mode="r")
    return Stored(_mapped(path, array.offset, array.shape, array.dtype, "F" if np.isfortran(array) else "C"))


def _open_npz(path: Path, files: ExitStack) -> Stored:
    """A compressed member can only be read from its start, so it is unpacked to a temporary file."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if "truth.npy" not in names and len(names) != 1:
            listed = ", ".join(name.removesuffix(".npy") for name in names[:12])
            raise InputError(f"{path} has no array 'truth', only: {listed}. Save the movie under that name.")
        copy = Path(files.enter_context(tempfile.TemporaryDirectory(prefix="redpsm3d-"))) / "truth.npy"
        with (
            archive.open("truth.npy" if "truth.npy" in names else names[0]) as member,
            copy.open("wb") as out,
        ):
            shutil.copyfileobj(member, out)
    return _open_npy(copy)


def _exported(name: Any, attributes: Any) -> tuple[list[float] | None, Coding]:
    """The times and the coding that ``export`` recorded, if it wrote the file."""
    header = attributes.get("redpsm3d") if isinstance(attributes, dict) else None
    if not isinstance(header, dict) or header.get("format") != "export":
        return None, FLOATS
    if header["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{name} was exported by redpsm3d {header['software_version']}. Upgrade redpsm3d.")
    return list(header["times"]), Coding.of_header(header)


def _open_zarr(name: str | Path) -> Stored:
    import zarr

    node: Any = zarr.open(name, mode="r")
    times, coding = _exported(name, node.attrs.asdict())
    if isinstance(node, zarr.Group):
        names = [key for key in ("truth", "0") if key in node]  # "0" is the finest level of an OME-Zarr
        if not names:
            raise InputError(
                f"{name} is a Zarr group with no array 'truth' or '0'. Give the array's own path."
            )
        node = node[names[0]]
    return Stored(node, times, 4 * math.prod(node.chunks) * node.dtype.itemsize, coding)


def _open_tiff(path: Path, files: ExitStack) -> Stored:
    import tifffile

    file = files.enter_context(tifffile.TiffFile(path))
    series, lock = file.series[0], threading.Lock()
    info = str((file.imagej_metadata or {}).get("Info", ""))
    times, coding = _exported(path, json.loads(info) if info.startswith('{\n "redpsm3d"') else None)
    shape, dtype = tuple(series.shape), np.dtype(series.dtype).newbyteorder(file.byteorder)
    if series.dataoffset is not None:
        return Stored(_mapped(path, series.dataoffset, shape, dtype, "C"), times, coding=coding)
    page_shape = series.keyframe.shape
    outer = len(shape) - len(page_shape)

    def plane(at: tuple[int, ...]) -> NDArray[Any]:
        with lock:
            page = int(np.ravel_multi_index(at[:outer], shape[:outer])) if outer else 0
            return file.asarray(key=page, series=0).reshape(page_shape)[at[outer:]]

    return Stored(_Planes(shape, dtype, plane), times, 3 * math.prod(page_shape) * dtype.itemsize, coding)


def open_stored(name: str, files: ExitStack) -> Stored:
    path = Path(name).expanduser()
    if "://" not in name and not path.exists():
        raise InputError(f"{name} does not exist. Give {FORMATS}.")
    try:
        if "://" in name or path.is_dir():
            return _open_zarr(name if "://" in name else path)
        match path.suffix.lower():
            case ".npy":
                return _open_npy(path)
            case ".npz":
                return _open_npz(path, files)
            case ".tif" | ".tiff":
                return _open_tiff(path, files)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{name} cannot be read ({error}). Check that it is complete, and {FORMATS}."
        ) from None
    raise InputError(f"{name} is not a kind of file that can be compared. Give {FORMATS}.")
