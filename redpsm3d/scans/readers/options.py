"""The loading options, checked once, whether they come from Python, the shell or a geometry file."""

import difflib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from ...checks import finite_array, lengths
from ...errors import InputError
from ..preparation.straightening import MOST_TILT
from .angles import is_range
from .text_files.text import entry_number, plain, read_entries, read_text

_SWITCH = ("auto", "on", "off")
_CHOICES = {
    "angle_unit": ("degrees", "radians"),
    "values": ("auto", "counts", "line-integrals"),
    "rings": _SWITCH,
    "drift": _SWITCH,
    "zingers": _SWITCH,
}
_FILES = ("angles", "times", "flats", "darks")


@dataclass(frozen=True, eq=False)
class Options:
    """As described under ``load_scan``."""

    angles: Any = None
    angle_rows: slice = field(default_factory=lambda: slice(None))
    angle_unit: str | None = None
    times: Any = None
    flats: Path | None = None
    darks: Path | None = None
    values: str = "auto"
    pixel_size: tuple[float, float] | None = None
    source_to_axis: float | None = None
    source_to_detector: float | None = None
    center: float | str | None = None
    tilt: float | str | None = None
    paganin: float | None = None
    energy: float | None = None
    propagation_distance: float | None = None
    rings: str = "auto"
    drift: str = "auto"
    zingers: str = "auto"
    pad: float | str = "auto"
    bin: int = 1
    rows: slice = field(default_factory=lambda: slice(None))
    views: slice = field(default_factory=lambda: slice(None))


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_options(given: Mapping[str, Any]) -> Options:
    """None stands for an option that is not given. Options override the geometry file."""
    _require_known(given, "load_scan", "geometry")
    options = {name: value for name, value in given.items() if value is not None}
    checked = {}
    if "geometry" in options:
        path = _path("geometry", options.pop("geometry"))
        for name, value in _read_geometry_file(path).items():
            try:
                checked[name] = _checked(name, value)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
    return Options(**checked | {name: _checked(name, value) for name, value in options.items()})


def _require_known(given: Mapping[str, Any], where: object, *extra: str) -> None:
    known = [option.name for option in fields(Options)] + list(extra)
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {close[0]}?" if close else f"The options are {', '.join(known)}."
            raise InputError(f"{where} has no option {name[:60]!r}. {hint}")


def _read_geometry_file(path: Path) -> dict[str, Any]:
    text = re.sub(r"(?m)^\s*//.*$", "", read_text(path))
    if text.lstrip().startswith("{"):
        try:
            entries = json.loads(text, object_pairs_hook=list)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not valid JSON: {error}. Correct it.") from None
    else:
        entries = [(key, value) for _, key, value in read_entries(path, text)]
    if not entries:
        raise InputError(f"{path} sets nothing. Write one option a line, such as 'pixel_size = 0.2'.")
    options: dict[str, Any] = {}
    for key, value in entries:
        name = re.sub(r"[-\s]+", "_", key.strip("- ").lower())
        if value == "":
            raise InputError(f"{path} gives no value for {name[:60]}. Fill it in, or remove that line.")
        if name in _FILES and isinstance(value, str) and not is_range(value):
            value = path.parent / value.replace("\\", "/")
        if name in options and options[name] != value:
            raise InputError(f"{path} gives {name} twice, as {options[name]} and {value}. Keep one.")
        options[name] = value
    _require_known(options, path)
    return {name: value for name, value in options.items() if value is not None}


def _path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{flag(name)} must be a path, not {type(value).__name__}.")
    return Path(value).expanduser()


def _number(name: str, value: Any) -> float:
    if isinstance(value, str):
        return entry_number("Option", flag(name), value)
    number = finite_array(value, flag(name))
    if number.size != 1:
        raise InputError(f"{flag(name)} must be one number, not {number.size}.")
    return float(number.item())


def _checked(name: str, value: Any) -> Any:
    word = plain(value).strip().lower() if isinstance(value, str) else None
    if name in _CHOICES:
        if isinstance(value, bool) or word in ("true", "false"):
            word = "on" if value is True or word == "true" else "off"
        if word not in _CHOICES[name]:
            raise InputError(f"{flag(name)} must be one of {', '.join(_CHOICES[name])}, not {value!r:.60}.")
        return word
    if name in ("angles", "times"):
        return _path(name, value) if isinstance(value, str | os.PathLike) and not is_range(value) else value
    if name in _FILES:
        return _path(name, value)
    if name in ("rows", "views", "angle_rows"):
        return _selection(name, value)
    if name in ("center", "pad", "tilt") and word == "auto":
        return word
    if name == "pixel_size":
        return lengths(value if word is None else _number(name, value), 2, flag(name))
    number = _number(name, value)
    if name == "bin" and (number < 1 or number % 1):
        raise InputError(f"--bin must be a whole number from 1, not {number:g}.")
    if name == "pad" and not 0 <= number <= 2:
        raise InputError(f"--pad is a fraction of the width, from 0 to 2, not {number:g}.")
    if name == "tilt" and abs(number) > MOST_TILT:
        raise InputError(f"--tilt is in degrees, at most {MOST_TILT:g} either way, not {number:g}.")
    if name.startswith("source"):
        lengths(number, 1, flag(name))
    if name in ("paganin", "energy", "propagation_distance") and number <= 0:
        raise InputError(f"{flag(name)} must be positive, not {number:g}.")
    return int(number) if name == "bin" else number


def _selection(name: str, value: Any) -> slice:
    """``"10:20"``, ``"::2"``, one index, a slice, a range or a (start, stop) pair."""
    if isinstance(value, slice | range):
        value = (value.start, value.stop, value.step)
    parts = value if isinstance(value, tuple | list) else plain(str(value)).split(":")
    try:
        numbers = [None if part is None or not str(part).strip() else int(str(part)) for part in parts]
    except ValueError:
        numbers = []
    if len(numbers) == 1 and numbers[0] is not None:
        return slice(numbers[0], numbers[0] + 1 or None)
    step = numbers[2] if len(numbers) == 3 else None
    if (
        len(numbers) not in (2, 3)
        or (step is not None and step < 1)
        or (name == "rows" and step not in (None, 1))
    ):
        form = "START:STOP" if name == "rows" else "START:STOP or START:STOP:STEP"
        raise InputError(
            f"{flag(name)} must be {form}, counted from 0 with STOP left out, not {value!r:.60}."
        )
    return slice(*numbers)


def select(part: slice, count: int, name: str, source: str) -> range:
    chosen = range(count)[part]
    if not chosen or any(end is not None and abs(end) > count for end in (part.start, part.stop)):
        written = ":".join("" if end is None else str(end) for end in (part.start, part.stop))
        raise InputError(
            f"{flag(name)} {written} is empty or out of range: {source} has {count} "
            f"{name.removeprefix('angle_')}. Choose within 0:{count}."
        )
    return chosen
