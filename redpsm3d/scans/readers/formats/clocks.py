"""Time stamps, frame counters and exposure times in HDF5."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from ....errors import InputError
from ...preparation.frames import Indices
from ..raw_scan import MAX_FRAMES, Angles, Notes, Times, counter_of
from ..text_files.moments import read_stamps
from ..units import seconds
from . import hdf5

Datasets = Mapping[str, h5py.Dataset]
Mask = NDArray[np.bool_]

_CLOCKS = re.compile(
    r"((nd_?array|frame|image|unix|epoch|start|elapsed|acq|acquisition|absolute|relative|date)_?)?"
    r"time(_?stamp)?s?(_(?P<unit>[mun]?s|sec|seconds))?|image_date|epoch|(?-i:t)",
    re.I,
)
_COUNTERS = re.compile(
    r"(ndarray)?unique_?(id|keys?)s?|sequence_number|(frame|image)_?(number|counter|id|index)s?", re.I
)
_MAYBE_LENGTHS = re.compile(r"(frame|acq|acquisition)_?times?(_[a-z]+)?", re.I)
_EPICS = "NDArrayEpicsTSSec"
_NOT_RISING = "does not hold rising times"


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def of_projections(data: h5py.Dataset, keep: Mask) -> NDArray[np.generic] | None:
    """``keep`` marks the projections among the stored frames."""
    if data.size not in (len(keep), keep.sum()) or data.size < 2:
        return None
    values = np.ravel(data[()])
    return values[keep] if len(values) == len(keep) else values


def _as_times(data: h5py.Dataset, stamps: NDArray[np.generic], source: str) -> Times | None:
    if stamps.dtype.kind not in "uif":
        return read_stamps([hdf5.text_of(stamp) for stamp in stamps], source)
    named = _CLOCKS.fullmatch(_leaf(data.name))
    scale, least = seconds(hdf5.units_of(data) or (named and named["unit"]) or "") or 1.0, stamps.min()
    return Times(np.subtract(stamps, least).astype(np.float64) * scale, source, float(least) * scale)


def _are_lengths(stamps: NDArray[np.generic]) -> bool:
    """Whether they tell how long each frame took, rather than when: then they mostly do not rise."""
    return stamps.dtype.kind in "uif" and bool(
        np.mean(np.diff(stamps.astype(float)) > 0) < 0.6 and stamps.max() < 1e4
    )


def _is_meant_for_frames(name: str, datasets: Datasets) -> bool:
    """Of a clock of another length. A sensor's log has values beside its times, and flats have their own."""
    data, group = datasets[name], name.removesuffix(_leaf(name))
    if not 1 < data.size == max(data.shape, default=0) <= MAX_FRAMES or re.search(
        "(?i)flat|dark|white", group
    ):
        return False
    if f"{group}value" in datasets or hdf5.text_of(data.parent.attrs.get("NX_class", "")) == "NXlog":
        return False
    return not (_MAYBE_LENGTHS.fullmatch(_leaf(name)) and _are_lengths(np.ravel(data[()])))


def read_clock(datasets: Datasets, keep: Mask, tomograms: tuple[int, ...], notes: Notes) -> Times | None:
    """From the first dataset that is named as a clock, and rises. It may have one time for each tomogram."""
    useless: list[tuple[str, str]] = []
    for name in sorted(
        datasets, key=lambda name: (datasets[name].size == len(tomograms), _leaf(name) == _EPICS)
    ):
        data = datasets[name]
        if not (_CLOCKS.fullmatch(_leaf(name)) or _leaf(name) == _EPICS):
            continue
        if (stamps := of_projections(data, keep)) is None:
            times = _as_times(data, np.ravel(data[()]), name) if data.size == len(tomograms) > 1 else None
            if times and times.rises:
                notes.append("There is one time for each tomogram, so its views are taken as simultaneous.")
                return replace(times, values=times.values.repeat(tomograms))
            if data.size == len(tomograms) > 1:
                useless.append((name, _NOT_RISING))
            elif _is_meant_for_frames(name, datasets):
                useless.append((name, f"has {data.size} times for {keep.sum()} projections"))
            continue
        if _MAYBE_LENGTHS.fullmatch(_leaf(name)) and _are_lengths(stamps):
            continue
        times = _as_times(data, stamps, f"{name}, in seconds since the first projection")
        nanoseconds = datasets.get(name.replace("TSSec", "TSnSec"))
        if times and _leaf(name) == _EPICS and nanoseconds is not None and nanoseconds.shape == data.shape:
            rest = np.asarray(of_projections(nanoseconds, keep), np.float64) / 1e9
            times = Times(times.values + rest - rest[0], times.source, (times.origin or 0) + rest[0])
        if times and times.rises:
            return times
        useless += [(name, _NOT_RISING)] * (len(set(stamps.tolist())) > 1)
    if useless:
        name, fault = useless[0]
        notes.warn(f"{datasets[name].file.filename}: {name} {fault}, so it is not used.")
    return None


def read_counter(datasets: Datasets, keep: Mask, notes: Notes) -> Indices | None:
    for name, data in datasets.items():
        if (
            _COUNTERS.fullmatch(_leaf(name))
            and data.dtype.kind in "uif"
            and data.size in (len(keep), keep.sum())
        ):
            numbers = np.ravel(data[()]).astype(np.float64)
            if data.size != len(keep):  # the frames in between were counted too
                numbers = np.zeros(len(keep))
                numbers[keep] = np.ravel(data[()])
            if (counter := counter_of(numbers, keep)) is not None:
                notes.append(f"By {name}, {counter[-1] + 1 - len(counter)} frames were dropped.")
                return counter
    return None


def read_period(datasets: Datasets) -> tuple[float, float | None] | None:
    """When the scan began and ended."""

    def moment(*leaves: str) -> float | None:
        for name, data in datasets.items():
            is_text = _leaf(name) in leaves and data.size == 1 and data.dtype.kind in "SOU"
            if is_text and (times := read_stamps([hdf5.text_of(data[()])], name)):
                return times.origin
        return None

    start = moment("start_time", "start_date")
    return None if start is None else (start, moment("end_time", "end_date"))


def read_durations(data: h5py.Dataset | None, count: int) -> Doubles | None:
    """One exposure time for each of ``count`` frames."""
    if data is None or data.size not in (1, count) or data.dtype.kind not in "uif":
        return None
    values = np.ravel(data[()]) * (seconds(hdf5.units_of(data)) or 1.0)
    return np.broadcast_to(values, count).astype(np.float64) if np.isfinite(values).all() else None


def _named(path: Path, file: h5py.File, inside: str, name: re.Pattern[str], what: str) -> str:
    datasets = hdf5.walk(file)[0]
    lists = [
        key for key, data in datasets.items() if 1 < data.size <= MAX_FRAMES and data.size == max(data.shape)
    ]
    found = [inside] if inside else [key for key in lists if name.fullmatch(_leaf(key))]
    if not found or hdf5.dataset(file, found[0]) is None or file[found[0]].size > MAX_FRAMES:
        raise InputError(
            f"Name the dataset of the {what}, as in '{path}::{(lists or ['entry/' + what])[0]}'."
        )
    return found[0]


def stored_angles(path: Path, inside: str) -> Angles:
    """The ``angles`` option as an HDF5 file, or as a dataset in one."""
    with hdf5.open_hdf5(path) as file:
        return hdf5.read_angles(
            path, file, _named(path, file, inside, re.compile("theta|(rotation_)?angles?"), "angles")
        )


def stored_times(path: Path, inside: str) -> Times:
    with hdf5.open_hdf5(path) as file:
        data = file[_named(path, file, inside, _CLOCKS, "times")]
        if not (times := _as_times(data, np.ravel(data[()]), str(path))):
            raise InputError(f"{path}: {data.name} holds neither numbers nor clock times.")
        return times
