"""NumPy's .npy and .npz files, read a few rows at a time. Pickles are never loaded."""

import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ....checks import finite_array
from ....errors import InputError
from ...preparation.frames import ArrayFrames, Exposures, Frames, Indices, as_slice
from ..raw_scan import MAX_FRAMES, Angles, Notes, RawScan, Times, by_tomogram, check_stack, unreadable

_MOST_FORTRAN_BYTES = 64 << 20
_DAMAGE = (ValueError, EOFError, RuntimeError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error)
_KEYS = {
    "projections": ("projections", "data", "sinogram", "sino", "proj", "arr_0"),
    "angles": ("angles", "theta"),
    "times": ("times", "time"),
    "flats": ("flats", "flat", "white", "data_white", "ob"),
    "darks": ("darks", "dark", "data_dark", "dc"),
}
_TELLING = re.compile(r"angle|theta|time|stamp|flat|dark|pixel|cent(er|re)|distance|source|tilt|shift")


def read_rows(file: IO[bytes], offset: int, rows: range, columns: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Rows of the image that starts at ``offset``. Unlike a memory map, this leaves nothing resident."""
    row_bytes = columns * dtype.itemsize
    parts = []
    for row, count in [(rows.start, len(rows))] if rows.step == 1 else [(row, 1) for row in rows]:
        file.seek(offset + row * row_bytes)
        parts.append(file.read(count * row_bytes))
    data = b"".join(parts)
    if len(data) != len(rows) * row_bytes:
        raise EOFError("it ends before its last frame")
    return np.frombuffer(data, dtype).reshape(len(rows), columns)


@dataclass(frozen=True)
class _Stored:
    """An array in a file, or in a member of a zip file."""

    path: Path
    member: str | None = None

    def __str__(self) -> str:
        return f"{self.path} ({self.member})" if self.member else str(self.path)

    @contextmanager
    def open(self) -> Iterator[tuple[IO[bytes], tuple[int, ...], bool, np.dtype[Any]]]:
        """The file placed at the first value, the shape, whether it is in Fortran order, and the type."""
        try:
            with ExitStack() as stack:
                file: IO[bytes] = stack.enter_context(self.path.open("rb"))
                size = self.path.stat().st_size
                if self.member:
                    archive = stack.enter_context(zipfile.ZipFile(file))
                    entry = archive.getinfo(self.member)
                    size = entry.file_size
                    if entry.compress_type == zipfile.ZIP_STORED:  # zipfile would seek by reading
                        file.seek(entry.header_offset + 26)
                        file.seek(int(np.frombuffer(file.read(4), "<u2").sum()), 1)
                        size += file.tell()
                    else:
                        file = stack.enter_context(archive.open(entry))
                first = npy.read_magic(file) == (1, 0)
                shape, fortran, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
                    file
                )
                if dtype.kind not in "buifc":
                    raise InputError(
                        f"{self} holds {dtype} values. Save plain numbers; pickles are not read."
                    )
                needed = file.tell() + math.prod(shape) * dtype.itemsize
                if needed > size:
                    raise EOFError(f"shape {shape} needs {needed} bytes, but there are {size}")
                yield file, shape, fortran, dtype
        except InputError:
            raise
        except _DAMAGE as error:
            raise unreadable(self, error) from None

    def load(self, most_bytes: int) -> NDArray[Any]:
        with self.open() as (file, shape, fortran, dtype):
            size = math.prod(shape) * dtype.itemsize
            if size > most_bytes:
                raise InputError(
                    f"{self} has shape {shape}: more than the {most_bytes} bytes allowed for it."
                )
            return np.frombuffer(file.read(size), dtype).reshape(shape, order="F" if fortran else "C")


@dataclass(frozen=True, eq=False)
class _NumpyFrames:
    stored: _Stored
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        _, height, columns = self.shape
        with self.stored.open() as (file, _, fortran, _):
            start = file.tell()
            for index in indices.tolist():
                if fortran:
                    yield np.array(np.load(self.stored.path, mmap_mode="r")[index, as_slice(rows)])
                else:
                    offset = start + index * height * columns * self.dtype.itemsize
                    yield read_rows(file, offset, rows, columns, self.dtype)


def _frames(stored: _Stored, one_image: bool) -> tuple[Frames, tuple[int, ...]]:
    """The stack and the stored shape. Two axes are one image, or else a sinogram."""
    with stored.open() as (_, shape, fortran, dtype):
        if not (1 if one_image else 2) <= len(shape) <= 4:
            raise InputError(
                f"{stored} has shape {shape}, but projections are (view, row, column), (view, column) or "
                "(time, view, row, column)."
            )
    if len(shape) == 4 and shape[3] == 1 and not fortran:  # a channel
        shape = shape[:3]
    stack = (math.prod(shape[:-2]), *(1, *shape)[-2:])
    if len(shape) == 2 and not one_image:
        stack = (shape[0], 1, shape[1])
    check_stack(stored, stack, dtype)
    if fortran and math.prod(shape) * dtype.itemsize <= _MOST_FORTRAN_BYTES:
        return ArrayFrames(stored.load(_MOST_FORTRAN_BYTES).reshape(stack)), shape
    if fortran and (stored.member or len(shape) != 3):
        raise InputError(f"{stored} is large and in Fortran order. Save np.ascontiguousarray of it instead.")
    return _NumpyFrames(stored, (stack[0], stack[1], stack[2]), dtype), shape


def _vector(stored: _Stored) -> NDArray[np.float64]:
    return finite_array(stored.load(8 * MAX_FRAMES), str(stored)).ravel()


def read_vector(path: Path) -> NDArray[np.float64]:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    return _vector(_Stored(path))


def read_exposures(path: Path) -> Frames:
    return _frames(_Stored(path), one_image=True)[0]


def read_npy(path: Path) -> RawScan:
    frames, shape = _frames(_Stored(path), one_image=False)
    return RawScan(str(path), "NumPy array", frames, tomograms=_tomograms(shape), repeats_angles=True)


def _tomograms(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (shape[1],) * shape[0] if len(shape) == 4 else ()


def read_npz(path: Path, notes: Notes) -> RawScan:
    try:
        with zipfile.ZipFile(path) as archive:
            members = {name.lower().removesuffix(".npy"): name for name in archive.namelist()}
    except zipfile.BadZipFile as error:
        raise unreadable(path, error) from None
    found = {
        role: _Stored(path, members[key])
        for role, keys in _KEYS.items()
        for key in keys[::-1]
        if key in members
    }
    if not any(name.endswith(".npy") for name in members.values()):
        raise InputError(
            f"{path} is a ZIP archive without NumPy arrays. If it holds a scan, unpack it first."
        )
    if "projections" not in found:
        raise InputError(
            f"{path} has no array 'projections', only {sorted(members)[:10]}. Save it with "
            "np.savez(path, projections=..., angles=...)."
        )
    frames, shape = _frames(found["projections"], one_image=False)
    read = {stored.member for stored in found.values()}
    notes.unused(path, [key for key, name in members.items() if name not in read and _TELLING.search(key)])
    angles, times = (_vector(found[role]) if role in found else None for role in ("angles", "times"))
    if len(shape) == 4:
        notes.append(f"The array is taken as {shape[0]} times with {shape[1]} simultaneous views each.")
        if times is None or len(times) == shape[0]:
            times = np.repeat(np.arange(float(shape[0])) if times is None else times, shape[1])
    if times is not None and len(times) != frames.shape[0]:
        raise InputError(
            f"{path} has {len(times)} times but {frames.shape[0]} projections. Store one for each."
        )
    flats, darks = (
        _exposures(found[role], frames, _tomograms(shape)) if role in found else []
        for role in ("flats", "darks")
    )
    return RawScan(
        str(path),
        "NumPy archive",
        frames,
        None if angles is None else Angles(angles, str(found["angles"])),
        None if times is None else Times(times, ""),
        flats,
        darks,
        values="line-integrals" if frames.dtype.kind in "fc" and not flats else "auto",
        tomograms=_tomograms(shape),
        repeats_angles=True,
    )


def _exposures(stored: _Stored, projections: Frames, tomograms: tuple[int, ...]) -> list[Exposures]:
    frames, shape = _frames(stored, one_image=projections.shape[1] > 1 or _is_line(stored))
    return by_tomogram(Exposures(frames), shape, tomograms)


def _is_line(stored: _Stored) -> bool:
    with stored.open() as (_, shape, _, _):
        return len(shape) == 1
