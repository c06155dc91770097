"""Angles and times from a range, a file or an array."""

import re
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from redpsm3d_kernels.protocol import Doubles

from ...checks import finite_array
from ...errors import InputError
from .foreign import head_of
from .formats.arrays import read_vector
from .paths import split_entry
from .raw_scan import Angles, Motor, Notes, Times
from .text_files.moments import read_stamps
from .text_files.tables import Table, read_table
from .text_files.text import plain, to_number
from .units import in_whole_units, unit_in

_MOTORS = {
    re.compile(r"^(xd|x|u|det(ector)?[_ ]?[xu]?)[_ ]?shift|^shift[_ ]?[xu]", re.I): (0, 1),
    re.compile(r"^(yd|y|v|det(ector)?[_ ]?[yv])[_ ]?shift|^shift[_ ]?[yv]", re.I): (1, 0),
}


def _in_hdf5(path: Path) -> tuple[Path, str] | None:
    """The file and the dataset of ``scan.h5::exchange/theta``."""
    file, inside = split_entry(str(path))
    return (file, inside) if file.is_file() and head_of(file).startswith(b"\x89HDF") else None


def read_angle_file(path: Path, notes: Notes | None = None) -> Angles:
    if path.suffix.lower() == ".npy":
        return Angles(read_vector(path), str(path))
    if stored := _in_hdf5(path):
        from .formats.clocks import stored_angles

        return stored_angles(*stored)
    table = read_table(path)
    place = table.angle_place()
    values, unit = in_whole_units(table.whole(place, "angle"), table.names[place])
    try:
        times = table.stated_times(but=place)
    except InputError as error:  # the angles are whole, and they were asked for
        (Notes() if notes is None else notes).warn(f"{error} Until then, the times are not used.")
        times = None
    return Angles(values, str(path), unit or unit_in(table.title), times, _motors(table))


def _motors(table: Table) -> tuple[Motor, ...]:
    return tuple(
        Motor(f"{table.names[place]} in {table.path}", table.whole(place, "shift"), (way, (-way[0], -way[1])))
        for name, way in _MOTORS.items()
        for place in table.named(name)
    )


def is_range(option: Any) -> bool:
    return (
        isinstance(option, str)
        and ":" in option
        and "::" not in option
        and to_number(plain(option).split(":")[0].strip()) is not None
    )


def read_range(option: str) -> tuple[float, float, bool]:
    """The start and the stop in degrees, and whether the last view is at the stop."""
    words = [word.strip() for word in plain(option).lower().split(":")]
    start, stop = to_number(words[0]), to_number(words[1])
    if start is None or stop is None or start == stop or words[2:] not in ([], ["inclusive"]):
        raise _no_range(option)
    return start, stop, len(words) == 3


def _no_range(option: object) -> InputError:
    return InputError(
        f"--angles {option} is not a range. Write degrees as 0:180, or as 0:360:inclusive if the "
        "last view is at the end."
    )


def listed_angles(option: Any, notes: Notes) -> Angles:
    """The ``angles`` option, unless it is a range: a file, or an array in radians."""
    if isinstance(option, str | Path):
        if re.fullmatch(r"[-+\d.,:;°\s]+", str(option)) and not Path(option).exists():
            raise _no_range(option)
        return read_angle_file(Path(option), notes)
    values = finite_array(option, "angles")
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(f"angles has shape {values.shape}, but must have one number for each view.")
    return Angles(values.ravel(), "the angles given", "radians")


def given_times(option: Any) -> Doubles:
    if not isinstance(option, str | Path):
        is_text = isinstance(option, list | tuple) and all(isinstance(one, str | datetime) for one in option)
        stamps = read_stamps([str(one) for one in option], "times") if is_text else None
        return stamps.values if stamps else finite_array(option, "times").ravel()
    if Path(option).suffix.lower() == ".npy":
        return read_vector(Path(option))
    if stored := _in_hdf5(Path(option)):
        from .formats.clocks import stored_times

        return stored_times(*stored).values
    return read_table(Path(option)).times().values


def take_rows(angles: Angles, rows: Any) -> Angles:
    """``rows`` is a slice or an array of indices."""
    times: Times | None = angles.times and replace(angles.times, values=angles.times.values[rows])
    motors = tuple(replace(motor, values=motor.values[rows]) for motor in angles.motors)
    return replace(angles, values=angles.values[rows], times=times, motors=motors)
