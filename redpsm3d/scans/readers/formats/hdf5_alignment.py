"""Where an HDF5 file puts the axis and the beam's centre, and how it says that the stage leans."""

import re
from typing import Any

import h5py
import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ..raw_scan import MAX_FRAMES, Notes
from ..units import in_whole_units, millimetres
from . import hdf5
from .clocks import Datasets

_TILTS = re.compile(r"(?i)(sample/tilt|/lamino[a-z]*)(_angle)?$")
_MOTORS = re.compile(
    r"(?i)(^|instrument/|(sample|stage|hexapod|detector|camera)([\w/]*[_/])?)(?<!pixel_)"
    r"(pitch|roll)(_angle)?(/value)?$"
)
"""Not those of mirrors and monochromators."""
_LEAST_LEAN = 0.25  # pixels, from the middle of a frame to its side
_UNSET = (0, -1)


def _numbers(data: h5py.Dataset) -> Doubles:
    """The finite ones."""
    if data.dtype.kind not in "uif" or data.size > MAX_FRAMES:
        return np.zeros(0)
    values = np.ravel(data[()]).astype(np.float64)
    return values[np.isfinite(values)]


def _positions(file: h5py.File, datasets: Datasets, leaf: str, axis: str) -> dict[str, float]:
    """In pixels, of the settings that are set. NaN if one varies, or is in a unit that cannot be converted."""
    found = {}
    for name, data in datasets.items():
        group, _, own = name.rpartition("/")
        if not re.fullmatch(leaf, own, re.I) or np.isin(values := _numbers(data), _UNSET).all():
            continue
        if not re.fullmatch(r"(?i)(px|pix(els?)?)?", unit := hdf5.units_of(data)):
            sizes = [f"{group}/{size}" for size in (f"{axis}_pixel_size", f"pixel_size_{axis}", "pixel_size")]
            pixel = hdf5.read_quantity(file, sizes, Notes(silent=True))
            values = values * (millimetres(unit) or np.nan) / (pixel or np.nan)
        found[name] = float(values.mean()) if np.ptp(values) < 1 else np.nan
    return found


def _leans(datasets: Datasets, columns: int) -> dict[str, float]:
    """In degrees, of the pitch and roll motors that matter. NaN if one moves, or is not in a unit of angle."""
    found, least = {}, np.rad2deg(2 * _LEAST_LEAN / columns)
    for name, data in datasets.items():
        if "detector/transformations/" in name and "vector" in data.attrs:
            continue  # read with the detector's orientation
        if _MOTORS.search(name) and (values := _numbers(data)).any():
            values, unit = in_whole_units(values, hdf5.units_of(data))
            degrees = np.rad2deg(values) if unit == "radians" else values
            if (hdf5.units_of(data) and not unit) or np.ptp(degrees) > least:
                found[name] = np.nan
            elif abs(degrees.mean()) > least:
                found[name] = float(degrees.mean())
    return found


def stated_alignment(
    file: h5py.File,
    datasets: Datasets,
    shape: tuple[int, ...],
    notes: Notes,
    *,
    axis_names: str = "",
    center: float | None = None,
    tilt: tuple[float, str] | None = None,
    flipped: tuple[bool, ...] = (False, False),
) -> dict[str, Any]:
    """Fields of the ``RawScan``, for frames of this ``shape``. A ``center`` or ``tilt`` that is known goes first."""
    (rows, columns), facts = shape, dict[str, Any](center=center, tilt=tilt)
    unused = [
        name
        for name, data in datasets.items()
        if _TILTS.search(name) and data.size == 1 and hdf5.is_set(data)
    ]
    # A beam's centre is a length from the frame's corner, and an axis is the number of a column.
    across, down = (
        {name: at - 0.5 for name, at in _positions(file, datasets, f"beam_cent(er|re)_{axis}", axis).items()}
        for axis in "xy"
    )
    for name, column in (_positions(file, datasets, axis_names, "x") | across).items():
        if facts["center"] is None and 0 < column < columns:
            facts |= {"center": column, "center_setting": name}
        elif facts["center"] is None or not abs(column - facts["center"]) <= 1:
            unused.append(name)
    for name, row in down.items():
        if abs(row - (rows - 1) / 2) <= rows / 4:  # nearer an edge, it may be counted from the middle
            facts |= {"level_row": rows - 1 - row if flipped[0] else row, "level_setting": name}
        else:
            unused.append(name)
    for name, degrees in _leans(datasets, columns).items():
        if re.search(r"(?i)roll(_angle)?(/value)?$", name) and facts["tilt"] is None and abs(degrees) < 45:
            facts["tilt"] = (abs(degrees), f"{name} in {file.filename}")
        else:
            unused.append(name)
    notes.unused(file.filename, unused)
    return facts
