"""The configuration file that a result keeps, with copies of the small files that it names."""

import io
import os
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ..options import Options
from ..priors.weights import SHIPPED
from ..scans.readers.option_checks import read_geometry_file
from ..storage.results import CONFIG, Record
from ..storage.stores import Store

_COPIED = ("angles", "times", "shifts", "denoiser")
_WORDS = ("auto", "off", "none", "tv", "tv-st", *SHIPPED)
_LARGEST_COPY = 16 << 20  # bytes
_OF_THE_MACHINE = ("workers", "scheduler", "device")
_CHOSEN = ("basis", "rank", "temporal_dim", "strength", "detector_sharpness", "nonnegative")
_HEADING = """\
# The options of this result. To repeat it, or to treat another scan alike:
#     redpsm3d reconstruct SCAN NEW.zarr --config THIS_FILE
# Files are named from this file's folder. What is left out is chosen from the data again.
"""
_ABOUT_CHOSEN = "\n# For the record. To fix one of these values, move its line above this table.\n"


def _as_number(value: Any) -> Any:
    """Flags are text."""
    for kind in (int, float) if isinstance(value, str) else ():
        with suppress(ValueError):
            return kind(value)
    return value


def _kept(store: Store, name: str, value: Any) -> Any:
    """What stands for the value in the file: the copy's name, if one is made."""
    if name == "shifts" and not isinstance(value, str | os.PathLike):
        np.save(file := io.BytesIO(), np.asarray(value, float))
        key, content = "files/shifts/shifts.npy", file.getvalue()
    elif (
        not isinstance(value, str | os.PathLike)
        or value in _WORDS
        or not (path := Path(value).expanduser()).is_file()
    ):
        return os.fspath(value) if isinstance(value, os.PathLike) else value
    elif name not in _COPIED or path.stat().st_size > _LARGEST_COPY:
        return str(path.absolute())
    else:
        key, content = f"files/{name}/{path.name}", path.read_bytes()
    store.put(key, np.frombuffer(content, np.uint8))
    return key


def write_config(store: Store, options: Options, record: Record) -> None:
    source, settings = record.source or {}, record.settings or {}
    loading = dict(source.get("options", {}))
    if "geometry" in loading:
        loading = read_geometry_file(Path(loading.pop("geometry"))) | loading
    given = {name: _as_number(value) for name, value in loading.items()} | {
        option.name: value
        for option in fields(options)
        if option.name not in _OF_THE_MACHINE
        and not (np.isscalar(value := getattr(options, option.name)) and value == option.default)
        and value is not None
    }
    given |= {"region": record.options["region"]} if record.options.get("region") else {}
    given |= {"reference": source["reference"]} if "reference" in source else {}
    kept = {name: _kept(store, name, value) for name, value in given.items()}
    written = {name: value for name, value in kept.items() if isinstance(value, str | int | float | list)}
    notes = [
        f"# {name} was an object of Python's, and has to be given again.\n"
        for name in kept.keys() - written.keys() - {"region"}
    ]
    notes += ["# The scan was given in Python, so the options that loaded it are not here.\n"] * (not source)
    chosen = {name: settings[name] for name in _CHOSEN} | {"iterations": record.iterations}
    chosen |= {"center": center} if (center := (record.calibration or {}).get("center")) is not None else {}
    text = "".join(
        [_HEADING, *sorted(notes), tomli_w.dumps(written), _ABOUT_CHOSEN, tomli_w.dumps({"chosen": chosen})]
    )
    store.put(CONFIG, np.frombuffer(text.encode(errors="replace"), np.uint8))
