"""NXtomo, and beamline NeXus that keeps only its idea: one stack of frames with an image key."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from ....errors import InputError
from ...preparation.frames import Exposures, Frames, Subset
from ..paths import pattern_for, shared_start
from ..raw_scan import Angles, Notes, RawScan, by_tomogram
from ..source import Source
from . import clocks, hdf5
from .folders import role_of
from .nexus_geometry import stated_geometry
from .series import FEW_FRAMES

_PROJECTION, _FLAT, _DARK, _INVALID, _ALIGNMENT = 0, 1, 2, 3, -1
_ANGLE = re.compile(r"rotation_angle|theta|angle|(?<![a-z])(rot|omega|phi)", re.I)


def _parent(name: str) -> str:
    return name.rpartition("/")[0]


def _find_frames(path: Path, datasets: dict[str, h5py.Dataset], dangling: dict[str, str]) -> str:
    stacks = [name for name, data in datasets.items() if data.ndim in (3, 4) and data.dtype.kind in "uif"]
    stacks = [name for name in stacks if f"{_parent(name)}/image_key" in datasets] or stacks
    stacks = [name for name in stacks if "/" in name or not role_of(name)] or stacks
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
        entries = pattern_for([Path(name.split("/")[0]) for name in (stacks[0], *rivals)])
        raise InputError(
            f"{path} holds several stacks of frames, such as {stacks[0]} and {rivals[0]}. Choose one by "
            f"giving the scan as '{path}::{stacks[0]}', or join them as '{path}::{entries}'."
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
    if len(strange):
        raise InputError(
            f"{path}: {best} holds {np.unique(keys)[:8].tolist()}. It must mark projections with 0, and may "
            "mark flats with 1, darks with 2 and invalid frames with 3."
        )
    return keys


def _find_angles(
    path: Path,
    file: h5py.File,
    datasets: dict[str, h5py.Dataset],
    keep: NDArray[np.bool_],
    turn: int,
    notes: Notes,
) -> Angles | None:
    """``rotation_angle``, or else the one motor with a name like it that moves during the projections.

    ``turn`` is the length of a tomogram in a four-dimensional stack.
    """
    standard = [name for name in datasets if name.endswith("/rotation_angle") and datasets[name].size > 1]
    loose = [
        name
        for name, data in datasets.items()
        if (
            data.shape in ((len(keep),), (keep.sum(),))
            or (turn and data.shape in ((turn,), (len(keep) // turn, turn)))
        )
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
        if (
            len(other.values) == len(moving[0].values)
            and np.abs(other.values - moving[0].values).max() > 0.01 * span
        ):
            notes.warn(f"Both {moving[0].source} and {other.source} could be the angles, so neither is used.")
            return None
    notes.append(f"There is no rotation_angle; the angles are those in {moving[0].source}.")
    return moving[0]


def _groups(frames: Frames, keys: Doubles, key: int, durations: Doubles | None) -> list[Exposures]:
    indices = np.flatnonzero(keys == key)
    places = np.c_[np.cumsum(keys == _PROJECTION), np.zeros(len(keys)) if durations is None else durations][
        indices
    ]
    return [
        Exposures(
            Subset(frames, indices[(places == place).all(axis=1)]), int(place[0]), float(place[1]) or None
        )
        for place in np.unique(places, axis=0)
    ]


@dataclass(frozen=True, eq=False)
class _Stack:
    name: str
    frames: Frames
    keys: Doubles
    durations: Doubles | None
    datasets: dict[str, h5py.Dataset]
    """Those of its entry, the ones beside it first."""

    @property
    def tomograms(self) -> tuple[int, ...]:
        """The number of projections in each, if the stack has four axes."""
        shape, keep = self.datasets[self.name].shape, self.keys == _PROJECTION
        return tuple(keep.reshape(shape[:2]).sum(axis=1).tolist()) if len(shape) == 4 else ()


def _twins(name: str, datasets: dict[str, h5py.Dataset]) -> dict[str, str]:
    """Stacks whose paths differ from this only in numbers, and the groups with their own angles, times and flats."""
    plain = re.compile(r"\d+".join(map(re.escape, re.split(r"\d+", name))))
    return {
        key: f"{key}/"[: f"{key}/".index("/", len(shared_start([name, key]))) + 1]
        for key in datasets
        if key != name and plain.fullmatch(key)
    }


def _open_stack(path: Path, file: h5py.File, inside: str) -> _Stack:
    if inside and hdf5.find(file, inside) is None:
        raise InputError(f"{path} has no {inside}. Its top level holds {list(file)[:10]}.")
    entry = inside.split("/")[0]
    datasets, dangling = hdf5.walk(
        file, entry if isinstance(hdf5.find(file, entry or "/"), h5py.Group) else ""
    )
    below = {name: data for name, data in datasets.items() if name.startswith(inside and f"{inside}/")}
    name = inside if inside in datasets else _find_frames(path, below, dangling)
    if "/" in name:
        datasets = {key: data for key, data in datasets.items() if key.split("/")[0] == name.split("/")[0]}
    twins = _twins(name, datasets)
    theirs = tuple(twins.values())
    datasets = {
        k: data for k, data in datasets.items() if not k.startswith(theirs) or (k in twins and not inside)
    }
    datasets = dict(sorted(datasets.items(), key=lambda item: _parent(item[0]) != _parent(name)))
    frames = hdf5.open_frames(path, file, name, {2: "yx", 4: "tvyx"}.get(file[name].ndim, "vyx"))
    hdf5.require_written(path, file, name)
    times = (data for key, data in datasets.items() if key.endswith(("/count_time", "/exposure_time")))
    durations = clocks.read_durations(next(times, None), frames.shape[0])
    return _Stack(name, frames, _read_keys(path, datasets, name, frames.shape[0]), durations, datasets)


def exposures_in(path: Path, file: h5py.File, inside: str, role: str) -> list[Exposures]:
    """The flats or darks of a file of their own: those that it marks so, or else all its frames."""
    stacks = {name: data.ndim for name, data in hdf5.walk(file)[0].items() if data.ndim > 1}
    named = [name for name in stacks if role_of(name) == role]
    stack = _open_stack(path, file, inside or next(iter(named or list(stacks) * (len(stacks) == 1)), ""))
    key = _FLAT if role == "flats" else _DARK
    keys = stack.keys if key in stack.keys else np.full(len(stack.keys), key)
    return _groups(stack.frames, keys, key, stack.durations)


def _named_exposures(path: Path, file: h5py.File, stack: _Stack, notes: Notes) -> dict[str, list[Exposures]]:
    """Other stacks of the same frames' size are flats or darks by their names, or else left out with a warning."""
    found: dict[str, list[Exposures]] = {"flats": [], "darks": []}
    seen, left = [file[stack.name]], []
    for name, data in stack.datasets.items():
        if data.ndim in (2, 3, 4) and data.shape[-2:] == stack.frames.shape[1:] and data not in seen:
            seen.append(data)
            if role := role_of(name.partition("/")[2] or name):
                whole = Exposures(hdf5.open_frames(path, file, name, "tvyx"[-data.ndim :]))
                found[role] += by_tomogram(whole, data.shape, stack.tomograms)
            elif math.prod(data.shape[:-2]) > FEW_FRAMES and not data.is_virtual and not seen[0].is_virtual:
                left.append(name)
    if twins := [name for name in _twins(stack.name, stack.datasets) if name in left]:
        every = pattern_for([Path(name) for name in (stack.name, *twins)])
        notes.warn(
            f"{path}: the frames in {twins[0]} and the like are left out. To join them all, give '{path}::{every}'."
        )
    for name in [name for name in left if name not in twins][:3]:
        notes.warn(f"{path}: the frames in {name} are left out. To read them, give '{path}::{name}'.")
    return found


def read_nexus(path: Path, file: h5py.File, notes: Notes, inside: str = "") -> RawScan:
    """``inside`` names the entry or the stack, in a file with several."""
    stack = _open_stack(path, file, inside)
    frames, keys, datasets, shape = stack.frames, stack.keys, stack.datasets, file[stack.name].shape
    keep = keys == _PROJECTION
    if not keep.any():
        raise InputError(f"{path}: the image key marks no frame of {stack.name} as a projection, with 0.")
    notes.append(f"The frames are {stack.name}.")
    if skipped := int(np.isin(keys, [_INVALID, _ALIGNMENT]).sum()):
        notes.append(f"{skipped} frames marked as invalid or for alignment are left out.")
    definitions = [
        data[()] for key, data in datasets.items() if key.endswith("/definition") and data.size == 1
    ]
    named = _named_exposures(path, file, stack, Notes(silent=True) if inside in datasets else notes)
    return RawScan(
        f"{path}::{inside}" if inside else str(path),
        "NXtomo" if "NXtomo" in map(hdf5.text_of, definitions) else "NeXus",
        Subset(frames, np.flatnonzero(keep)),
        _find_angles(path, file, datasets, keep, shape[1] * (len(shape) == 4), notes),
        clocks.read_clock(datasets, keep, stack.tomograms, notes),
        _groups(frames, keys, _FLAT, stack.durations) or named["flats"],
        _groups(frames, keys, _DARK, stack.durations) or named["darks"],
        exposures=None if stack.durations is None else stack.durations[keep],
        counter=clocks.read_counter(datasets, keep, notes),
        period=clocks.read_period(datasets),
        tomograms=stack.tomograms,
        repeats_angles=True,
        **stated_geometry(file, stack.name, datasets, keep, notes),
    )


def read(source: Source) -> RawScan | None:
    """Any HDF5 file that no other format has claimed."""
    return read_nexus(source.path, source.hdf5, source.notes, source.inside) if source.hdf5 else None
