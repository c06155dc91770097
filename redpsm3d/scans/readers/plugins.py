"""Formats that other packages add, through the entry points ``redpsm3d.formats``. docs/scans.md has the contract."""

import sys
from collections.abc import Mapping
from functools import cache
from importlib.metadata import EntryPoints, entry_points
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import finite_array, lengths
from ...errors import InputError
from ..preparation.frames import ArrayFrames, Exposures
from ..scan import Scan
from .formats.saved import as_raw_scan
from .raw_scan import Angles, Notes, RawScan, Times, check_stack

_NUMBERS = ("source_to_axis", "source_to_detector", "center", "energy", "propagation_distance")
_KEYS = ("projections", "angles", "times", "flats", "darks", "pixel_size", *_NUMBERS)


@cache
def _installed(places: tuple[str, ...]) -> EntryPoints:
    """They are looked for again if the ``places`` of packages change."""
    return entry_points(group="redpsm3d.formats")


def _stack(name: str, array: Any) -> ArrayFrames:
    if len(getattr(array, "shape", ())) != 3:
        raise InputError(f"{name} must be an array of (frame, row, column).")
    check_stack(name, tuple(array.shape), np.dtype(array.dtype))
    return ArrayFrames(array)


def _from_mapping(name: str, kind: str, given: Any) -> RawScan:
    who = f"What the {kind} reader gives for {name}"
    if not isinstance(given, Mapping) or "projections" not in given or not given.keys() <= set(_KEYS):
        raise InputError(
            f"{who} must be a Scan, or a dict with projections and any of {', '.join(_KEYS[1:])}."
        )
    stated = {key: value for key, value in given.items() if value is not None}
    frames, known = _stack(f"{who}: projections", stated.get("projections")), dict[str, Any]()
    known |= {
        key: [Exposures(_stack(f"{who}: {key}", stated[key]))] for key in ("flats", "darks") if key in stated
    }
    known |= {key: float(finite_array(stated[key], f"{who}: {key}")) for key in _NUMBERS if key in stated}
    if "pixel_size" in stated:
        known["pixel_size"] = lengths(stated["pixel_size"], 2, f"{who}: pixel_size")
    if "angles" in stated:
        known["angles"] = Angles(finite_array(stated["angles"], f"{who}: angles").ravel(), name, "radians")
    if "times" in stated:
        known["times"] = Times(finite_array(stated["times"], f"{who}: times").ravel(), "")
        if len(known["times"].values) != frames.shape[0]:
            raise InputError(f"{who} must have one time for each of its {frames.shape[0]} projections.")
    return RawScan(name, kind, frames, **known)


def read_by_plugin(path: Path, notes: Notes) -> RawScan | None:
    """A plugin that is broken must not keep other files from being read."""
    for entry in _installed(tuple(sys.path)):
        try:
            found = entry.load()(path)
        except InputError:
            raise
        except Exception as error:
            notes.warn(
                f"The reader {entry.name} ({entry.value}) failed on {path}, and is passed over: {error!r}"
            )
            continue
        if found is not None:
            convert = as_raw_scan if isinstance(found, Scan) else _from_mapping
            return convert(str(path), entry.name, found)
    return None
