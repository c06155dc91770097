"""HDF5 files with one dataset for each frame, as beamline 8.3.2 of the ALS wrote them."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ....errors import InputError
from ...preparation.frames import Exposures, Indices, as_slice
from ..paths import natural
from ..raw_scan import Angles, Notes, RawScan, check_stack, counter_of
from ..source import Source
from ..text_files.text import to_number
from . import hdf5
from .folders import role_of
from .series import FEW_FRAMES

_NUMBERED = re.compile(r".*\d(\.tiff?)?")
_CALIBRATION = re.compile(r".*(bak|drk)_\d+(?:_(\d+))?(\.tiff?)?")


@dataclass(frozen=True, eq=False)
class _Datasets:
    path: Path
    names: tuple[str, ...]
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        with hdf5.open_hdf5(self.path) as file:
            for index in indices.tolist():
                yield file[self.names[index]][..., as_slice(rows), :].reshape(len(rows), self.shape[2])


def frame_group(file: h5py.File, inside: str) -> h5py.Group | None:
    """The group of numbered frames, below any groups that stand alone."""
    group = hdf5.find(file, inside or "/")
    for _ in range(4):
        if not isinstance(group, h5py.Group):
            break
        names = [name for name in group if _NUMBERED.fullmatch(str(name))]
        if len(names) > FEW_FRAMES:
            data = hdf5.dataset(group, names[len(names) // 2])
            return (
                group if data is not None and data.ndim in (2, 3) and data.shape[:-2] in ((), (1,)) else None
            )
        group = hdf5.find(group, next(iter(group))) if len(group) == 1 else None
    return None


def _frames(path: Path, group: h5py.Group, names: list[str]) -> _Datasets:
    first = group[names[0]]
    shape = (len(names), first.shape[-2], first.shape[-1])
    check_stack(path, shape, first.dtype)
    for name in names:
        if getattr(hdf5.dataset(group, name), "shape", None) != first.shape:
            raise InputError(f"{path}: {name} is not a frame of {first.shape}, as {names[0]} is. Remove it.")
    return _Datasets(path, tuple(f"{group.name}/{name}" for name in names), shape, first.dtype)


def read_als(path: Path, group: h5py.Group, notes: Notes) -> RawScan:
    def stated(key: str) -> float | None:
        return to_number(hdf5.text_of(group.attrs.get(key, "")))

    kinds: dict[tuple[str, int], list[str]] = defaultdict(list)
    for name in sorted((name for name in group if _NUMBERED.fullmatch(str(name))), key=natural):
        if found := _CALIBRATION.fullmatch(name):  # the last number is the projection that they follow
            kinds["flats" if found[1] == "bak" else "darks", int(found[2] or 0)].append(name)
        else:
            kinds[role_of(name.removeprefix(group.name.rpartition("/")[2])) or "projections", 0].append(name)
    if not (names := kinds.pop(("projections", 0), [])):
        raise InputError(f"{path} holds only flats and darks in {group.name}. Give the scan's file.")
    notes.append(f"The projections are the datasets {names[0]} to {names[-1]}.")
    numbers = np.array([natural(name)[-2] for name in names])
    runs = np.diff(np.flatnonzero(np.diff(numbers, prepend=np.inf) < 0), append=len(names))
    count, span, pixel = stated("nangles"), stated("arange"), stated("pxsize")
    exposure, flat_exposure, energy = stated("exptime"), stated("brightexptime"), stated("senergy")
    exposures = {
        role: [
            Exposures(
                _frames(path, group, members), place + (place > 0), flat_exposure if role == "flats" else None
            )
            for (kind, place), members in kinds.items()
            if kind == role
        ]
        for role in ("flats", "darks")
    }
    usable = count and span and 1 < count <= 2 * len(names)
    return RawScan(
        str(path),
        "ALS" if count else "HDF5 frames",
        _frames(path, group, names),
        Angles(np.linspace(0, span or 0, int(count or 0)), f"{path} (arange)", "degrees") if usable else None,
        flats=exposures["flats"],
        darks=exposures["darks"],
        pixel_size=(pixel, pixel) if pixel else None,
        exposures=np.full(len(names), exposure) if exposure else None,
        counter=counter_of(numbers),
        energy=energy / 1e3 if energy else None,
        tomograms=tuple(runs.tolist()),
        repeats_angles=True,
    )


def read(source: Source) -> RawScan | None:
    group = frame_group(source.hdf5, source.inside) if source.hdf5 else None
    return read_als(source.path, group, source.notes) if group else None
