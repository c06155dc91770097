"""Angles and times from a range, a file or an array; their unit and their number."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...checks import finite_array
from ...errors import InputError
from .arrays import read_vector
from .raw_scan import Angles, Notes
from .tables import ANGLE_NAME, TIME_NAME, read_table
from .text import plain, to_number

_GOLDEN_STEPS = np.pi * np.array([1, 2, 1, 2]) * ((np.sqrt(5) - 1) / 2) ** np.array([1, 1, 2, 2])


def unit_in(text: str) -> str | None:
    degrees = re.search(r"(?<![a-z])(deg(rees?|s)?|degr[eé]s?|grad)(?![a-z])|°", text, re.I)
    radians = re.search(r"(?<![a-z])rad(ians?|s)?(?![a-z])", text, re.I)
    return None if bool(degrees) == bool(radians) else "degrees" if degrees else "radians"


def read_angle_file(path: Path) -> Angles:
    if path.suffix.lower() == ".npy":
        return Angles(read_vector(path), str(path))
    table = read_table(path)
    place = table.choose(ANGLE_NAME, "angle")
    clocks = [table.columns[other] for other in table.named(TIME_NAME) if other != place]
    unit = unit_in(table.names[place]) or unit_in(table.title)
    return Angles(table.columns[place], str(path), unit, clocks[0] if len(clocks) == 1 else None)


def is_range(option: Any) -> bool:
    return (
        isinstance(option, str)
        and ":" in option
        and to_number(plain(option).split(":")[0].strip()) is not None
    )


def given_angles(option: Any, views: int) -> Angles:
    """The ``angles`` option: a range in degrees, a file, or an array in radians."""
    if is_range(option):
        words = [word.strip() for word in plain(option).lower().split(":")]
        start, stop = to_number(words[0]), to_number(words[1])
        if start is None or stop is None or start == stop or words[2:] not in ([], ["inclusive"]):
            raise InputError(
                f"--angles {option} is not a range. Write degrees as 0:180, or as 0:360:inclusive if the "
                "last view is at the end."
            )
        return Angles(
            np.linspace(start, stop, views, endpoint=len(words) == 3), f"--angles {option}", "degrees"
        )
    if isinstance(option, str | Path):
        return read_angle_file(Path(option))
    values = finite_array(option, "angles")
    if values.ndim != 1:
        raise InputError(f"angles has shape {values.shape}, but must have one number for each view.")
    return Angles(values, "the angles given", "radians")


def given_times(option: Any, views: int) -> NDArray[np.float64]:
    if not isinstance(option, str | Path):
        name, times = "times", finite_array(option, "times")
    elif Path(option).suffix.lower() == ".npy":
        name, times = str(option), read_vector(Path(option))
    else:
        table = read_table(Path(option))
        name, times = str(option), table.columns[table.choose(TIME_NAME, "time")]
    if times.shape != (views,):
        raise InputError(
            f"{name} has {times.size} times but there are {views} projections. Give one for each."
        )
    return times


def take_rows(angles: Angles, rows: slice | range) -> Angles:
    part = slice(rows.start, rows.stop, rows.step)
    return replace(
        angles, values=angles.values[part], times=None if angles.times is None else angles.times[part]
    )


def require_count(angles: Angles, views: int, name: str) -> None:
    count = len(angles.values)
    if count == views:
        return
    remedy = "Give one angle for each projection, in a file or as a range such as --angles 0:180."
    if count > views:
        # The stage often rests while flats and darks are taken.
        moving = np.flatnonzero(np.abs(np.diff(angles.values)) > 0.2 * np.ptp(angles.values) / count)
        first = min(int(moving[0]) if len(moving) else 0, count - views)
        remedy = (
            "If no projection is missing, choose the rows that belong to them, for example "
            f"--angle-rows {first}:{first + views}."
        )
    raise InputError(f"{angles.source} has {count} angles but {name} has {views} projections. {remedy}")


def in_radians(angles: Angles, unit: str | None, notes: Notes) -> NDArray[np.float64]:
    """``unit`` overrides what the source says."""
    values = finite_array(angles.values, angles.source)
    if np.abs(values).max() > 1e9:
        raise InputError(
            f"{angles.source} holds {np.abs(values).max():g}, which is no angle. Check the file."
        )
    span = float(np.ptp(values))
    if span == 0 and len(values) > 1:
        raise InputError(
            f"All {len(values)} angles in {angles.source} are {values[0]:g}. Give the real ones with "
            "--angles."
        )
    if unit is None and angles.unit is None:
        unit, sure = _likely_unit(values)
        (notes.append if sure else notes.warn)(
            f"{angles.source} states no unit; angles from {values.min():g} to {values.max():g} are taken as "
            f"{unit} (--angle-unit)."
        )
    elif unit is None:
        unit = angles.unit
        likely, sure = _likely_unit(values)
        if sure and likely != unit and len(values) > 2:
            notes.warn(
                f"{angles.source} is read as {unit}, but angles from {values.min():g} to {values.max():g} "
                f"look like {likely}. If they are, use --angle-unit {likely}."
            )
    return np.deg2rad(values) if unit == "degrees" else values


def _likely_unit(values: NDArray[np.float64]) -> tuple[str, bool]:
    """The unit, and whether the other one is implausible. Many turns in radians show in their step."""
    span = float(np.ptp(values))
    if span <= 2.1 * np.pi:
        return "radians", True
    steps = np.abs(np.diff(values))
    step = float(
        np.mean(steps[np.abs(steps - np.median(steps)) <= 0.2 * np.median(steps)].tolist() or [span])
    )
    step = step or span

    def divides(whole: float) -> bool:
        return abs(whole / step - round(whole / step)) < min(0.02, 2e-5 * whole / step)

    if abs(step * 100 - round(step * 100)) < 1e-4 and step >= 0.01 and span >= 40:
        return "degrees", True
    if np.isclose(step, _GOLDEN_STEPS, rtol=1e-4).any() or (divides(2 * np.pi) and not divides(360)):
        return "radians", True
    if span < 40:
        return "radians", False
    half_turns = abs((span + 90) % 180 - 90) <= 3 * step + 1
    return "degrees", divides(360) or half_turns or 150 < span < 400
