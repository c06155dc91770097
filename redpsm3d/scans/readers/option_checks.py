"""Checking the loading options, whether they come from Python, the shell or a geometry file."""

import difflib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import finite_array, lengths
from ...errors import InputError
from . import steps
from .angles import is_range
from .options import Options, flag
from .text_files.text import entry_number, plain, read_entries, read_text

_CHOICES = {
    "angle_unit": ("degrees", "radians"),
    "values": ("auto", "counts", "line-integrals"),
    "axis": ("auto", "vertical", "horizontal"),
}
_FILES = ("angles", "times", "flats", "darks")


def check_options(given: Mapping[str, Any]) -> Options:
    """None stands for an option that is not given. Options override the geometry file."""
    _require_known(given, "load_scan", "geometry")
    options = {name: value for name, value in given.items() if value is not None}
    checked = {}
    if "geometry" in options:
        path = _path("geometry", options.pop("geometry"))
        for name, value in read_geometry_file(path).items():
            try:
                checked[name] = _checked(name, value)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
    checked |= {name: _checked(name, value) for name, value in options.items()}
    of_steps = {name: checked.pop(name, option.default) for name, option in steps.OPTIONS.items()}
    return Options(**checked, of_steps=of_steps)


def _require_known(given: Mapping[str, Any], where: object, *extra: str) -> None:
    known = [
        *(option.name for option in fields(Options) if option.name != "of_steps"),
        *steps.OPTIONS,
        *extra,
    ]
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {close[0]}?" if close else f"The options are {', '.join(known)}."
            raise InputError(f"{where} has no option {name[:60]!r}. {hint}")


def read_geometry_file(path: Path) -> dict[str, Any]:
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
    option = steps.OPTIONS.get(name)
    if choices := option.words if option and not (option.is_valid or option.is_list) else _CHOICES.get(name):
        if isinstance(value, bool) or word in ("true", "false"):
            word = ("on" if "on" in choices else "auto") if value is True or word == "true" else "off"
        if word not in choices:
            raise InputError(f"{flag(name)} must be one of {', '.join(choices)}, not {value!r:.60}.")
        return word
    if name in ("angles", "times"):
        return _path(name, value) if isinstance(value, str | os.PathLike) and not is_range(value) else value
    if name in _FILES:
        return _path(name, value)
    if name in ("rows", "views", "angle_rows"):
        return _selection(name, value)
    if word in (option.words if option else ("auto",) * (name in ("center", "pad"))):
        return word
    if option and option.is_list:
        parts = re.split(r"[\s,;]+", word.strip("[]() ")) if word is not None else np.ravel(value).tolist()
        return "off" if value is False else tuple(_number(name, part) for part in parts)
    if name == "pixel_size":
        return lengths(value if word is None else _number(name, value), 2, flag(name))
    number = _number(name, value)
    if name == "bin" and (number < 1 or number % 1):
        raise InputError(f"--bin must be a whole number from 1, not {number:g}.")
    if name == "pad" and not 0 <= number <= 2:
        raise InputError(f"--pad is a fraction of the width, from 0 to 2, not {number:g}.")
    if name == "lean" and abs(number) > 80:
        raise InputError(f"--lean is in degrees, at most 80 either way, not {number:g}.")
    if name.startswith("source"):
        lengths(number, 1, flag(name))
    if option and option.is_valid and not option.is_valid(number):
        raise InputError(f"{flag(name)} {option.rule}, not {number:g}.")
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
