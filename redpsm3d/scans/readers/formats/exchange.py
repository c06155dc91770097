"""Data Exchange: /exchange/{data, data_white, data_dark, theta}."""

import re
from pathlib import Path

import h5py
import numpy as np

from ...preparation.frames import Exposures
from ..raw_scan import Motor, Notes, RawScan, by_tomogram
from ..source import Source
from ..units import kiloelectronvolts
from . import clocks, hdf5
from .hdf5_alignment import stated_alignment

_INSTRUMENT = "measurement/instrument"
_OBJECTIVES = ("objective", "detection_system/objective", "detector/objective")
_DISTANCES = (
    f"{_INSTRUMENT}/camera_motor_stack/setup/camera_distance",
    f"{_INSTRUMENT}/detector_motor_stack/setup/z",
    f"{_INSTRUMENT}/sample/detector_distance",
    f"{_INSTRUMENT}/detector/distance",
)
_AXIS = r"(rot|rotation)(_axis)?_?cent(er|re)|cent(er|re)_of_rotation|rotation_axis(_position|_location)?"
"""The format has no one name for the axis's column. tomopy-cli writes /process/rot_center."""
_FAR = 10_000  # mm to a source whose beam is as good as parallel
_FLATS = "process/acquisition/flat_fields"


def _axes(data: h5py.Dataset, otherwise: str) -> str:
    """The ``axes`` attribute, such as ``y:theta:x`` for sinograms, in the letters of ``HdfFrames``."""
    names = hdf5.text_of(data.attrs.get("axes", "")).lower().split(":")
    axes = "".join(name if name in ("x", "y") else "v" for name in map(str.strip, names))
    return axes if sorted(axes) == ["v", "x", "y"] and data.ndim == 3 else otherwise


def _pixel_size(file: h5py.File, axis: str, notes: Notes) -> float | None:
    """At the sample: as stated, or else the camera's, binned and divided by the objective's magnification."""
    detector = f"{_INSTRUMENT}/detector"
    effective = [f"{detector}/actual_pixel_size_{axis}", f"{detector}/{axis}_actual_pixel_size"]
    effective += [f"{_INSTRUMENT}/{objective}/resolution" for objective in _OBJECTIVES]
    if size := hdf5.read_quantity(file, effective, notes):
        return size
    names = (f"pixel_size_{axis}", f"{axis}_pixel_size", "pixel_size", "physical_pixel_size")
    size = hdf5.read_quantity(file, [f"{detector}/{name}" for name in names], notes)
    zoom = hdf5.read_factor(file, [f"{_INSTRUMENT}/{objective}/magnification" for objective in _OBJECTIVES])
    binning = hdf5.read_factor(file, [f"{detector}/binning_{axis}", f"{detector}/{axis}_binning"])
    return size and size * (binning or 1) / (zoom or 1)


def _projection_mask(datasets: clocks.Datasets, group: str, views: int, flats: int) -> clocks.Mask:
    """areaDetector keeps one list of attributes for the projections, flats and darks together."""
    for name, data in datasets.items():
        if name.endswith("HDF5FrameLocation") and data.ndim == 1 and data.size <= views + flats:
            keep = np.array([hdf5.text_of(place) == f"/{group}/data" for place in data[()]])
            if keep.sum() == views:
                return keep
    for name, data in datasets.items():
        if name.endswith("NDArrayUniqueId") and flats and data.shape == (views + flats,):
            runs = np.cumsum(np.diff(data[()].astype(float), prepend=0) < 0)  # it starts again for each kind
            if (np.bincount(runs) == views).sum() == 1:
                return runs == np.argmax(np.bincount(runs) == views)
    return np.ones(views, bool)


def _motors(path: Path, datasets: clocks.Datasets, group: str, views: int) -> tuple[Motor, ...]:
    shifts = {name: datasets.get(f"{group}/data_shift_{name}") for name in "xy"}
    ways = {"x": ((0, 1), (0, -1)), "y": ((1, 0), (-1, 0))}
    return tuple(
        Motor(f"{data.name} in {path}", hdf5.read_numbers(path, data), ways[name])
        for name, data in shifts.items()
        if data is not None and data.size == views
    )


def _unused(file: h5py.File, datasets: clocks.Datasets) -> list[str]:
    """Data Exchange does not fix what these mean for the stored frames."""
    flips = [
        name
        for name in datasets
        if re.search(r"detector/(reverse|flip)_[xy]$", name) and datasets[name].size == 1
    ]
    sources = [name for name in datasets if re.search(r"source/(\w+_)?distance$|source_to_\w+$", name)]
    source = hdf5.read_quantity(file, sources, Notes(silent=True))
    set_flips = [name for name in flips if hdf5.is_set(datasets[name])]
    return set_flips + [
        f"{name} (give the source distances as options)" for name in sources if not source or source < _FAR
    ]


def read_exchange(path: Path, file: h5py.File, notes: Notes, inside: str = "") -> RawScan:
    """``inside`` names one of several exchange groups."""
    group = inside or "exchange"
    data = file[f"{group}/data"]
    frames = hdf5.open_frames(
        path, file, f"{group}/data", _axes(data, {2: "vx", 4: "tvyx"}.get(data.ndim, "vyx"))
    )
    hdf5.require_written(path, file, f"{group}/data")
    views = frames.shape[0]
    others = [
        name
        for name in file
        if re.fullmatch(r"exchange\w+", str(name)) and hdf5.dataset(file, f"{name}/data")
    ]
    if others and not inside:
        notes.warn(
            f"{path} also has {others[0]}, which is left out. To join them all, give '{path}::exchange*'."
        )
    datasets = {
        name: found
        for top in (group, "defaults", "measurement", "process", "entry/instrument/NDAttributes")
        if isinstance(hdf5.find(file, top), h5py.Group)
        for name, found in hdf5.walk(file, top)[0].items()
    }
    datasets |= {
        name: found for name in file if isinstance(name, str) and (found := hdf5.dataset(file, name))
    }
    tomograms = (data.shape[1],) * len(data) if data.ndim == 4 else ()
    flat_time = clocks.read_durations(datasets.get(f"{_FLATS}/flat_exposure_time"), 1)
    if (mode := datasets.get(f"{_FLATS}/different_flat_exposure")) is not None and mode.size == 1:
        flat_time = flat_time if hdf5.text_of(mode[()]).lower() in ("different", "1", "yes", "true") else None

    def exposures(kind: str, duration: float | None = None) -> list[Exposures]:
        groups = []
        for suffix, position in (("", 0), ("_pre", 0), ("_post", views)):
            name = f"{group}/data_{kind}{suffix}"
            found = hdf5.dataset(file, name)
            if found is not None and found.size:
                plain = {1: "x", 2: "vx" if frames.shape[1] == 1 else "yx", 4: "tvyx"}.get(found.ndim, "vyx")
                whole = Exposures(hdf5.open_frames(path, file, name, _axes(found, plain)), position, duration)
                groups += by_tomogram(whole, found.shape, tomograms)
        return groups

    flats, darks = exposures("white", None if flat_time is None else flat_time[0]), exposures("dark")
    keep = _projection_mask(datasets, group, views, sum(one.frames.shape[0] for one in flats + darks))
    width, height = _pixel_size(file, "x", notes), _pixel_size(file, "y", Notes(silent=True))
    notes.unused(path, _unused(file, datasets))
    return RawScan(
        str(path),
        "Data Exchange",
        frames,
        hdf5.read_angles(path, file, f"{group}/theta") if f"{group}/theta" in datasets else None,
        clocks.read_clock(datasets, keep, tomograms, notes),
        flats,
        darks,
        pixel_size=(height or width, width) if width else None,
        motors=_motors(path, datasets, group, views),
        exposures=clocks.read_durations(datasets.get(f"{_INSTRUMENT}/detector/exposure_time"), views),
        counter=clocks.read_counter(datasets, keep, notes),
        period=clocks.read_period(datasets),
        energy=hdf5.read_quantity(
            file, [f"{_INSTRUMENT}/monochromator/energy"], Notes(silent=True), kiloelectronvolts
        ),
        propagation_distance=hdf5.read_quantity(file, _DISTANCES, Notes(silent=True)),
        tomograms=tomograms,
        repeats_angles=True,
        **stated_alignment(file, datasets, frames.shape[1:], notes, axis_names=_AXIS),
    )


def read(source: Source) -> RawScan | None:
    file, inside = source.hdf5, source.inside
    if (
        not file
        or not re.fullmatch(r"(exchange\w*)?", inside)
        or hdf5.dataset(file, f"{inside or 'exchange'}/data") is None
    ):
        return None
    return read_exchange(source.path, file, source.notes, inside)
