"""NXtomo, and beamline NeXus that keeps only its idea: one stack of frames with an image key."""

import re
from collections import deque
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..preparation.frames import Exposures, Frames, Subset
from . import hdf5
from .raw_scan import Angles, Notes, RawScan

_PROJECTION, _FLAT, _DARK, _INVALID, _ALIGNMENT = 0, 1, 2, 3, -1
_MOST_NODES = 20_000
_ANGLE = re.compile(r"rotation_angle|theta|angle|(?<![a-z])(rot|omega|phi)", re.I)
_CLOCKS = ("time_stamp", "timestamp", "timestamps", "time_stamps", "start_time", "time", "times")


def _walk(file: h5py.File) -> tuple[dict[str, h5py.Dataset], dict[str, str]]:
    """Datasets by path, shallow ones first, and the files that dangling links point to."""
    datasets, dangling = {}, {}
    queue: deque[tuple[str, h5py.Group, tuple[h5py.Group, ...]]] = deque([("", file["/"], ())])
    budget = _MOST_NODES
    while queue and budget > 0:
        prefix, group, parents = queue.popleft()
        for key in list(group)[:budget]:
            budget -= 1
            if isinstance(key, bytes):  # a name that is not UTF-8
                continue
            node = hdf5.find(group, key)
            if isinstance(node, h5py.Dataset) and node.shape is not None:
                datasets[prefix + key] = node
            elif isinstance(node, h5py.Group) and node not in (group, *parents):
                queue.append((f"{prefix}{key}/", node, (group, *parents)))
            elif node is None and (target := hdf5.missing_link(group, key)):
                dangling[prefix + key] = target
    return datasets, dangling


def _parent(name: str) -> str:
    return name.rpartition("/")[0]


def _find_frames(path: Path, datasets: dict[str, h5py.Dataset], dangling: dict[str, str]) -> str:
    stacks = [name for name, data in datasets.items() if data.ndim == 3 and data.dtype.kind in "uif"]
    stacks = [name for name in stacks if f"{_parent(name)}/image_key" in datasets] or stacks
    stacks.sort(key=lambda name: (-datasets[name].size, "instrument" not in name))
    if not stacks:
        lost = sorted({target for name, target in dangling.items() if name.endswith("/data")})
        if lost:
            raise InputError(
                f"{path} links to its frames in {' or '.join(lost[:5])}, which cannot be opened. Keep the "
                "linked files beside it, as the beamline wrote them."
            )
        raise InputError(
            f"{path} holds no stack of frames: it is not Data Exchange, NXtomo or CIL's NeXus. Give the "
            "scan's main file."
        )
    rivals = [name for name in stacks if name.split("/")[0] != stacks[0].split("/")[0]]
    if any(datasets[name] != datasets[stacks[0]] for name in rivals):
        raise InputError(
            f"{path} holds several stacks of frames, such as {stacks[0]} and {rivals[0]}. Choose one by "
            f"giving the scan as '{path}::{stacks[0]}'."
        )
    return stacks[0]


def _read_keys(path: Path, datasets: dict[str, h5py.Dataset], name: str, count: int) -> NDArray[np.float64]:
    names = [key for key in datasets if key.rpartition("/")[2] == "image_key"]
    if not names:
        return np.zeros(count)
    best = min(names, key=lambda key: (_parent(key) != _parent(name), datasets[key].size != count))
    keys = hdf5.read_numbers(path, datasets[best])
    if len(keys) != count:
        raise InputError(
            f"{path}: {best} has {len(keys)} entries but {name} has {count} frames. If the scan was aborted, "
            "cut both to the same length."
        )
    control = datasets.get(f"{best}_control")
    if control is not None and control.size == count:
        keys[hdf5.read_numbers(path, control) == _ALIGNMENT] = _ALIGNMENT
    strange = np.setdiff1d(keys, [_PROJECTION, _FLAT, _DARK, _INVALID, _ALIGNMENT])
    if len(strange) or not (keys == _PROJECTION).any():
        raise InputError(
            f"{path}: {best} holds {np.unique(keys)[:8].tolist()}. It must mark projections with 0, and may "
            "mark flats with 1, darks with 2 and invalid frames with 3."
        )
    return keys


def _find_angles(
    path: Path, file: h5py.File, datasets: dict[str, h5py.Dataset], keep: NDArray[np.bool_], notes: Notes
) -> Angles | None:
    """``rotation_angle``, or else the one motor with a name like it that moves during the projections."""
    standard = [name for name in datasets if name.endswith("/rotation_angle") and datasets[name].size > 1]
    loose = [
        name
        for name, data in datasets.items()
        if data.shape in ((len(keep),), (keep.sum(),))
        and data.dtype.kind in "uif"
        and _ANGLE.search("/".join(name.split("/")[-2:]))
    ]
    found = [hdf5.read_angles(path, file, name) for name in standard[:1] or loose]
    found = [replace(a, values=a.values[keep]) if len(a.values) == len(keep) else a for a in found]
    if standard or not found:
        return found[0] if found else None
    found.sort(key=lambda angles: (angles.source.endswith("_set)"), angles.unit is None))
    span = max(np.ptp(angles.values) for angles in found)
    moving = [angles for angles in found if not np.ptp(angles.values) < 0.01 * span]
    for other in moving[1:]:
        if np.abs(other.values - moving[0].values).max() > 0.01 * span:
            notes.warn(f"Both {moving[0].source} and {other.source} could be the angles, so neither is used.")
            return None
    notes.append(f"There is no rotation_angle; the angles are those in {moving[0].source}.")
    return moving[0]


def _groups(frames: Frames, keys: NDArray[np.float64], key: int) -> list[Exposures]:
    indices = np.flatnonzero(keys == key)
    positions = np.cumsum(keys == _PROJECTION)[indices]
    return [Exposures(Subset(frames, indices[positions == at]), int(at)) for at in np.unique(positions)]


def read_nexus(path: Path, file: h5py.File, notes: Notes, inside: str = "") -> RawScan:
    """``inside`` names the entry or the stack, in a file with several."""
    datasets, dangling = _walk(file)
    if inside:
        if hdf5.find(file, inside) is None:
            raise InputError(f"{path} has no {inside}. Its top level holds {list(file)[:10]}.")
        if isinstance(hdf5.find(file, entry := inside.split("/")[0]), h5py.Group):
            datasets = {name: data for name, data in datasets.items() if name.startswith(f"{entry}/")}
    name = inside if inside in datasets else _find_frames(path, datasets, dangling)
    if "/" in name:
        datasets = {key: data for key, data in datasets.items() if key.split("/")[0] == name.split("/")[0]}
    frames = hdf5.open_frames(path, file, name, "vyx")
    hdf5.require_written(path, file, name)
    keys = _read_keys(path, datasets, name, frames.shape[0])
    keep = keys == _PROJECTION
    notes.append(f"The frames are {name}.")
    if skipped := int(np.isin(keys, [_INVALID, _ALIGNMENT]).sum()):
        notes.append(f"{skipped} frames marked as invalid or for alignment are left out.")

    def called(*leaves: str) -> list[str]:
        names = [key for leaf in leaves for key in datasets if key.rpartition("/")[2] == leaf]
        return sorted(names, key=lambda key: _parent(key) != _parent(name))

    width = hdf5.read_length(file, called("x_pixel_size"), notes)
    height = hdf5.read_length(file, called("y_pixel_size"), Notes())
    stated = [datasets[key] for key in called("x_rotation_axis_pixel_position")]
    centers = [
        hdf5.read_numbers(path, data)[0] for data in stated if data.size == 1 and data.dtype.kind in "uif"
    ]
    strict = any(
        hdf5.text_of(datasets[key][()]) == "NXtomo" for key in called("definition") if datasets[key].size == 1
    )
    return RawScan(
        str(path),
        "NXtomo" if strict else "NeXus",
        Subset(frames, np.flatnonzero(keep)),
        _find_angles(path, file, datasets, keep, notes),
        hdf5.read_clock(file, called(*_CLOCKS), keep, notes),
        _groups(frames, keys, _FLAT),
        _groups(frames, keys, _DARK),
        pixel_size=(height or width, width) if width else None,
        center=next((float(center) for center in centers if 0 < center < frames.shape[2]), None),
    )
