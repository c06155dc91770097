"""What the HDF5 formats share: lazy frames, links that dangle, and quantities with units."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers the compression filters)
import numpy as np
from numpy.typing import NDArray

from ....errors import InputError
from ...preparation.frames import Indices, as_slice, runs
from ..raw_scan import MAX_FRAMES, Angles, Notes, check_stack, unreadable
from ..text_files.text import to_number
from ..units import in_whole_units, millimetres

_MOST_NODES = 20_000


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
    scaling: tuple[float, float] | None = None
    """The factor and the offset that turn stored integers into values."""

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        order = [self.axes.index(axis) for axis in "tvyx" if axis in self.axes]
        with open_hdf5(self.path) as file:
            data = file[self.dataset]
            views = data.shape[self.axes.index("v")] if "v" in self.axes else 1
            for time in np.unique(indices // views).tolist():
                for run in runs(indices[indices // views == time] % views, len(rows) * self.shape[2]):
                    key = {"t": slice(time, time + 1), "v": run, "y": as_slice(rows), "x": slice(None)}
                    block = data[tuple(key[axis] for axis in self.axes)]
                    if self.scaling:
                        block = (block * self.scaling[0] + self.scaling[1]).astype(np.float32)
                    yield from block.transpose(order).reshape(-1, len(rows), self.shape[2])


def open_frames(path: Path, file: h5py.File, name: str, axes: str) -> HdfFrames:
    data = file[name]
    if data.ndim != len(axes):
        raise InputError(f"{path}: {name} has shape {data.shape}, but {len(axes)} axes were expected.")
    size = dict(zip(axes, data.shape, strict=True))
    shape = (size.get("t", 1) * size.get("v", 1), size.get("y", 1), size["x"])
    check_stack(f"{path} ({name})", shape, data.dtype)
    filters = data.id.get_create_plist()
    for code, _, _, label in map(filters.get_filter, range(filters.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path}: {name} is compressed with HDF5 filter {code} {text_of(label)[:40]}, which is not "
                "installed. Put that plugin on HDF5_PLUGIN_PATH."
            )
    scaling = _scaling(data)
    return HdfFrames(path, name, axes, shape, np.dtype(np.float32) if scaling else data.dtype, scaling)


def _scaling(data: h5py.Dataset) -> tuple[float, float] | None:
    """By the attributes of CIL, of NeXus or of the CF conventions."""

    def number(key: str, otherwise: float) -> float:
        value = np.ravel(data.attrs.get(key, otherwise))
        return float(value[0]) if value.size == 1 and value.dtype.kind in "uif" else otherwise

    if "data_type" in data.attrs and number("scale", 0):
        scaling = (1 / number("scale", 1), -number("offset", 0) / number("scale", 1))
    elif "scaling_factor" in data.attrs:
        scaling = (number("scaling_factor", 1), number("offset", 0) * number("scaling_factor", 1))
    else:
        scaling = (number("scale_factor", 1), number("add_offset", 0))
    return None if scaling == (1, 0) or data.dtype.kind == "c" else scaling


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
    values, unit = in_whole_units(read_numbers(path, file[name]), units_of(file[name]))
    return Angles(values, f"{path} ({name})", unit)


def read_quantity(
    file: h5py.File, names: Iterable[str], notes: Notes, scale_of: Callable[[str], float | None] = millimetres
) -> float | None:
    """The size of the first of these that is stored with its unit, and is constant."""
    for name in names:
        data = dataset(file, name)
        if data is None or not 0 < data.size <= MAX_FRAMES:
            continue
        if data.dtype.kind in "uif":
            stored, unit = data[()], units_of(data)
        else:  # a text such as "6.5 um"
            number, _, unit = text_of(data[()]).partition(" ")
            stored, unit = to_number(number) or 0, unit or units_of(data)
        values, scale = np.abs(np.ravel(stored).astype(float)), scale_of(unit)
        value = float(np.median(values))
        if 0 < value < np.inf and scale:
            if np.ptp(values) > 0.01 * value:
                notes.warn(f"{file.filename}: {name} varies, but only its median is used.")
            return value * scale
        if value > 0:
            notes.warn(f"{file.filename}: {name} is {value:g} in no known unit, so it is not used.")
    return None


def is_set(data: h5py.Dataset) -> bool:
    """Of a switch, kept as a number or as a word."""
    if data.dtype.kind in "buif":
        return bool(np.any(data[()]))
    return text_of(data[()]).lower() in ("1", "yes", "true", "on")


def read_factor(file: h5py.File, names: Iterable[str]) -> float | None:
    """The first of these that is a positive number, or a text such as ``10x``."""
    for name in names:
        data = dataset(file, name)
        if data is not None and data.size == 1 and (value := to_number(text_of(data[()]).rstrip("xX× "))):
            return abs(value)
    return None


def holds_frames(file: h5py.File, name: str) -> bool:
    """Whether it is an array of images, or a group with one or with a link that dangles."""
    if not isinstance(find(file, name), h5py.Group):
        return (data := dataset(file, name)) is None or data.ndim > 1
    datasets, dangling = walk(file, name)
    return bool(dangling) or any(data.ndim > 1 for data in datasets.values())


def walk(file: h5py.File, top: str = "") -> tuple[dict[str, h5py.Dataset], dict[str, str]]:
    """Datasets by path, shallow ones first, and the files that dangling links point to."""
    datasets, dangling = {}, {}
    queue: deque[tuple[str, h5py.Group, tuple[h5py.Group, ...]]] = deque(
        [(top and f"{top}/", file[top or "/"], ())]
    )
    budget = _MOST_NODES
    while queue and budget > 0:
        prefix, group, parents = queue.popleft()
        for key in list(group)[:budget]:
            budget -= 1
            if isinstance(key, bytes):  # a name that is not UTF-8
                continue
            node = find(group, key)
            if isinstance(node, h5py.Dataset) and node.shape is not None:
                datasets[prefix + key] = node
            elif isinstance(node, h5py.Group) and node not in (group, *parents):
                queue.append((f"{prefix}{key}/", node, (group, *parents)))
            elif node is None and (target := missing_link(group, key)):
                dangling[prefix + key] = target
    return datasets, dangling
