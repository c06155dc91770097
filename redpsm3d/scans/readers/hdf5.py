"""What the HDF5 formats share: lazy frames, links that dangle, units and time stamps."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers the compression filters)
import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..preparation.frames import Indices, as_slice, runs
from .angles import unit_in
from .raw_scan import MAX_FRAMES, Angles, Notes, check_stack, unreadable

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "nm": 1e-6}
_MILLIMETRES |= {"micron": 1e-3, "micrometer": 1e-3, "micrometre": 1e-3, "meter": 1e3, "metre": 1e3}
_MILLIMETRES |= {"millimeter": 1.0, "millimetre": 1.0}
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "min": 60.0}


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r") as file:
            yield file
    except BlockingIOError:
        raise InputError(f"{path} is locked by a program that is writing it. Wait, or read a copy.") from None
    except PermissionError:
        raise
    except (OSError, KeyError, RuntimeError) as error:
        raise unreadable(path, error) from None


@dataclass(frozen=True, eq=False)
class HdfFrames:
    """A dataset whose ``axes`` are some of t (time), v (view), y (row) and x (column), in any order."""

    path: Path
    dataset: str
    axes: str
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        order = [self.axes.index(axis) for axis in "tvyx" if axis in self.axes]
        with open_hdf5(self.path) as file:
            data = file[self.dataset]
            views = data.shape[self.axes.index("v")] if "v" in self.axes else 1
            for time in np.unique(indices // views).tolist():
                for run in runs(indices[indices // views == time] % views, len(rows) * self.shape[2]):
                    key = {"t": slice(time, time + 1), "v": run, "y": as_slice(rows), "x": slice(None)}
                    block = data[tuple(key[axis] for axis in self.axes)]
                    yield from block.transpose(order).reshape(-1, len(rows), self.shape[2])


def open_frames(path: Path, file: h5py.File, name: str, axes: str) -> HdfFrames:
    data = file[name]
    if data.ndim != len(axes):
        raise InputError(f"{path}: {name} has shape {data.shape}, but {len(axes)} axes were expected.")
    size = dict(zip(axes, data.shape, strict=True))
    shape = (size.get("t", 1) * size.get("v", 1), size.get("y", 1), size["x"])
    check_stack(f"{path} ({name})", shape, data.dtype)
    return HdfFrames(path, name, axes, shape, data.dtype)


def require_written(path: Path, file: h5py.File, name: str) -> None:
    """HDF5 reads what was never written, or lies in a missing file, as zeros."""
    data = file[name]
    if data.is_virtual:
        for source in {source.file_name for source in data.virtual_sources()} - {"."}:
            folder = Path(data.file.filename).parent
            if "%" not in source and not any((folder / s).exists() for s in (source, Path(source).name)):
                raise InputError(
                    f"{path}: the frames of {name} are in {source}, which is missing. Copy it too."
                )
        return
    written, expected = int(bool(data.external) or data.id.get_storage_size() > 0), 1
    if data.chunks:
        expected = math.prod(-(-size // chunk) for size, chunk in zip(data.shape, data.chunks, strict=True))
        written = data.id.get_num_chunks()
    if written < expected:
        raise InputError(
            f"{path}: {name} claims shape {data.shape}, but only {written} of its {expected} chunks were "
            "written. If the scan was aborted, copy the frames that exist to a new file."
        )


def find(group: h5py.Group, name: str) -> Any:
    """The group or dataset, or None if it is absent or its link dangles."""
    try:
        return group[name]
    except (KeyError, OSError, RuntimeError, ValueError):
        return None


def dataset(group: h5py.Group, name: str) -> h5py.Dataset | None:
    found = find(group, name)
    return found if isinstance(found, h5py.Dataset) and found.shape is not None else None


def missing_link(group: h5py.Group, name: str) -> str | None:
    """The file that a dangling external link points to."""
    link = group.get(name, getlink=True) if find(group, name.rpartition("/")[0] or ".") is not None else None
    return link.filename if isinstance(link, h5py.ExternalLink) and find(group, name) is None else None


def text_of(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return ":".join(text_of(item) for item in value.ravel()[:8])
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


def units_of(data: h5py.Dataset) -> str:
    return next(
        (text_of(data.attrs[key]) for key in ("units", "unit", "angle_unit") if key in data.attrs), ""
    )


def read_numbers(path: Path, data: h5py.Dataset) -> NDArray[np.float64]:
    if data.size > MAX_FRAMES or data.dtype.kind not in "buif":
        raise InputError(
            f"{path}: {data.name} holds {data.size} values of type {data.dtype}, but should hold at most "
            f"{MAX_FRAMES} numbers. The file may be damaged."
        )
    return np.asarray(data[()], dtype=np.float64).ravel()


def read_angles(path: Path, file: h5py.File, name: str) -> Angles:
    return Angles(read_numbers(path, file[name]), f"{path} ({name})", unit_in(units_of(file[name])))


def read_length(file: h5py.File, names: list[str], notes: Notes) -> float | None:
    """The first of these lengths that is stored with its unit, in mm."""
    for name in names:
        data = dataset(file, name)
        if data is None or data.size != 1 or data.dtype.kind not in "uif":
            continue
        value, unit = float(np.ravel(data[()])[0]), units_of(data).lower()
        scale = _MILLIMETRES.get(unit) or _MILLIMETRES.get(unit.removesuffix("s"))
        if 0 < value < np.inf and scale:
            return value * scale
        if value > 0:
            notes.append(f"{name} is {value:g} in no known unit, so it is not used.")
    return None


def read_clock(file: h5py.File, names: list[str], keep: NDArray[np.bool_], notes: Notes) -> Any:
    """Seconds since the first projection, from the first usable dataset. ``keep`` marks the projections."""
    for name in names:
        data = dataset(file, name)
        if data is None or data.shape not in ((len(keep),), (int(keep.sum()),)):
            continue
        stamps = data[()][keep] if len(data) == len(keep) else data[()]
        try:
            if stamps.dtype.kind in "uif":
                times = (stamps - stamps.min()).astype(np.float64) * _SECONDS.get(units_of(data), 1.0)
            else:
                moments = [datetime.fromisoformat(text_of(stamp)) for stamp in stamps]
                times = np.array([(moment - moments[0]).total_seconds() for moment in moments])
        except (ValueError, TypeError):
            times = np.zeros(1)
        if np.isfinite(times).all() and times[-1] > 0 and (np.diff(times) >= 0).all():
            notes.append(f"Times are seconds since the first projection, from {name}.")
            return times
        notes.append(f"{name} does not hold rising times, so it is not used.")
    return None
