"""``--config``: the options of loading and of reconstructing, from a TOML file or from an earlier result."""

import argparse
import difflib
import os
import re
import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..options import Options
from .loading import LOADING_OPTIONS
from .options import number

_FILES = ("angles", "times", "flats", "darks", "geometry", "shifts", "denoiser", "reference")
_NUMBERS = [option.name for option in fields(Options) if option.metadata["kind"] in (int, float)]
_RECORD = "chosen"
_LARGEST = 1 << 20  # characters


def add_config_argument(parser: argparse.ArgumentParser) -> None:
    about = "a TOML file of these options, named as in Python; or a result, to use its own. Flags override it"
    parser.add_argument("--config", metavar="FILE|RESULT", help=about)


def _as_typed(path: Path, text: str) -> list[tuple[str, Any]]:
    """A file that is not quite TOML, such as one with bare words, decimal commas or Windows paths."""
    from ..scans.readers.text_files.text import plain, read_entries, to_number

    def typed(value: str) -> Any:
        word = plain(value).strip()
        if re.fullmatch(r"\[.*\]", word):
            return [typed(part) for part in word[1:-1].split(",") if part.strip()]
        if word.lower() in ("true", "false"):
            return word.lower() == "true"
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", word) or (number := to_number(word)) is None:
            return value
        return int(word) if re.fullmatch(r"[+-]?\d{1,18}", word) else number

    entries = read_entries(path, text)
    if not entries:
        raise InputError(f"{path} sets nothing. Write one option a line, such as 'pixel_size = 0.2'.")
    return [
        (f"{section}.{key}".lstrip("."), typed(value) if key.lower() != "region" else value)
        for section, key, value in entries
        if section != _RECORD
    ]


def _entries(path: Path) -> list[tuple[str, Any]]:
    from ..scans.readers.text_files.text import read_text

    if len(text := read_text(path)) > _LARGEST:
        raise InputError(f"{path} is too long for a configuration. Is it the right file?")
    try:
        found = tomllib.loads(text)
    except (ValueError, RecursionError):
        return _as_typed(path, text)
    found.pop(_RECORD, None)
    if table := next((key for key, value in found.items() if isinstance(value, dict)), None):
        raise InputError(
            f"{path} has a table [{table[:60]}], but its keys must be flat. Remove that heading."
        )
    return list(found.items())


def _located(value: Any, folder: Path) -> Any:
    """A name of a file counts from the configuration's folder. Words such as ``auto`` or ``0:180`` stay."""
    if (
        not isinstance(value, str)
        or "://" in value
        or re.fullmatch(r"auto|off|none|patch|image|tv(-st)?|[-+\d. ]+:.*", value)
    ):
        return value
    return str(folder / os.path.expanduser(value if os.name == "nt" else value.replace("\\", "/")))


def read_config(name: str) -> dict[str, Any]:
    from ..storage.results import CONFIG

    if "://" in name:
        raise InputError(f"{name} is a URL. Copy its {CONFIG}, and any folder files/, to this machine.")
    path = Path(name).expanduser().absolute()
    if path.is_dir() and not (path := path / CONFIG).exists():
        raise InputError(
            f"{path.parent} has no {CONFIG}. Results have one from version 0.4 on, once they are being solved."
        )
    known, options = [*LOADING_OPTIONS, *(option.name for option in fields(Options))], dict[str, Any]()
    for key, value in _entries(path):
        if (option := re.sub(r"[-\s]+", "_", key.strip("- ").lower())) not in known:
            near = difflib.get_close_matches(option[:60], known, 1)
            hint = (
                f"Did you mean {near[0]}?"
                if near
                else "The keys are the flags of `redpsm3d reconstruct --help`."
            )
            raise InputError(f"{path} has the unknown key {key[:60]!r}. {hint}")
        if value == "" or not isinstance(value, str | int | float | list):
            raise InputError(
                f"{path} needs a number or a text for {option}. Fill it in, or remove that line."
            )
        value = number(value) if option in _NUMBERS and isinstance(value, str) else value
        if options.setdefault(option, value) != value:
            raise InputError(f"{path} gives {option} twice, as {options[option]} and {value}. Keep one.")
    return options | {name: _located(options[name], path.parent) for name in _FILES if name in options}


def apply_config(arguments: argparse.Namespace) -> None:
    """Fill in the flags that were not given."""
    for name, value in read_config(arguments.config).items() if arguments.config else ():
        if getattr(arguments, name, None) is None:
            setattr(arguments, name, value)
