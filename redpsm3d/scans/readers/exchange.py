"""Data Exchange: /exchange/{data, data_white, data_dark, theta}."""

from pathlib import Path

import h5py
import numpy as np

from ..preparation.frames import Exposures
from . import hdf5
from .raw_scan import Notes, RawScan

_INSTRUMENT = "measurement/instrument"


def _axes(data: h5py.Dataset, otherwise: str) -> str:
    """The ``axes`` attribute, such as ``y:theta:x`` for sinograms, in the letters of ``HdfFrames``."""
    names = hdf5.text_of(data.attrs.get("axes", "")).lower().split(":")
    axes = "".join(name if name in ("x", "y") else "v" for name in map(str.strip, names))
    return axes if sorted(axes) == ["v", "x", "y"] and data.ndim == 3 else otherwise


def read_exchange(path: Path, file: h5py.File, notes: Notes) -> RawScan:
    data = file["exchange/data"]
    frames = hdf5.open_frames(path, file, "exchange/data", _axes(data, "vx" if data.ndim == 2 else "vyx"))
    hdf5.require_written(path, file, "exchange/data")
    views = frames.shape[0]

    def exposures(kind: str) -> list[Exposures]:
        groups = []
        for suffix, position in (("", 0), ("_pre", 0), ("_post", views)):
            name = f"exchange/data_{kind}{suffix}"
            found = hdf5.dataset(file, name)
            if found is not None and found.size:
                plain = {1: "x", 2: "vx" if frames.shape[1] == 1 else "yx"}.get(found.ndim, "vyx")
                groups.append(Exposures(hdf5.open_frames(path, file, name, _axes(found, plain)), position))
        return groups

    width, height = (
        hdf5.read_length(
            file,
            [
                f"{_INSTRUMENT}/detector/actual_pixel_size_{axis}",
                f"{_INSTRUMENT}/detector/{axis}_actual_pixel_size",
                f"{_INSTRUMENT}/objective/resolution",
                f"{_INSTRUMENT}/detection_system/objective/resolution",
                f"{_INSTRUMENT}/detector/pixel_size_{axis}",
                f"{_INSTRUMENT}/detector/{axis}_pixel_size",
            ],
            notes if axis == "x" else Notes(),
        )
        for axis in "xy"
    )
    clocks = [f"exchange/{name}" for name in ("time_stamp", "timestamp", "timestamps", "time", "times")]
    has_angles = hdf5.dataset(file, "exchange/theta") is not None
    return RawScan(
        str(path),
        "Data Exchange",
        frames,
        hdf5.read_angles(path, file, "exchange/theta") if has_angles else None,
        hdf5.read_clock(file, [*clocks, "process/acquisition/image_date"], np.ones(views, bool), notes),
        exposures("white"),
        exposures("dark"),
        pixel_size=(height or width, width) if width else None,
    )
