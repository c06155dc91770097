"""The members of a series that a pattern or a list stands for."""

import fnmatch
import glob
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

from ...errors import InputError
from .paths import matches, natural, split_entry
from .raw_scan import Notes

MAX_PARTS = 10_000


def members_of(path: Any, notes: Notes) -> list[str]:
    """Each is one scan: a file, a folder, an entry, a URL, or a pattern of the images in one folder."""
    names = list(path) if isinstance(path, list | tuple) else [path]
    for name in names:
        if not isinstance(name, str | os.PathLike):
            raise InputError(
                f"load_scan needs a path or a list of paths, not {type(name).__name__}. For arrays, use redpsm3d.Scan."
            )
    names = [os.fspath(name) for name in names]
    if not names:
        raise InputError("The list of scans is empty. Check the pattern that made it.")
    if len(names) > 1 and len({re.sub(r"\d+", "#", name) for name in names}) == 1 and names == sorted(names):
        names.sort(key=natural)  # as a shell leaves them, with 10 before 2
    members = [member for name in names for member in ([name] if "://" in name else _expanded(name, notes))]
    twice = [name for name, count in Counter(map(os.path.abspath, members)).items() if count > 1]
    if twice:
        raise InputError(f"{twice[0]} is in the series twice. Name each part once.")
    return members


def _expanded(name: str, notes: Notes) -> list[str]:
    pattern, inside = split_entry(name)
    if pattern.exists() and not inside:
        return [name]
    from .formats.layouts import SUFFIXES

    found = matches(pattern)
    if not found:
        raise InputError(f"There is no file or folder {name}. Check the path.")
    if not pattern.exists():
        images = [path for path in found if path.suffix.lower() in SUFFIXES and path.is_file()]
        if 2 * len(images) >= len(found) or len(images) > 8:
            return [str(folder / pattern.name) for folder in dict.fromkeys(path.parent for path in images)]
        found = _alike(name, found, notes)
    if len(found) > MAX_PARTS:
        raise InputError(
            f"{name} matches {len(found)} parts, but the limit is {MAX_PARTS}. Narrow the pattern."
        )
    if not inside:
        return [str(path) for path in found]
    return [f"{path}::{entry}" for path in found for entry in _entries(path, inside)]


def _alike(name: str, found: list[Path], notes: Notes) -> list[Path]:
    """Without the logs, flats and reconstructions that a pattern matches along with the tomograms."""
    from .detect import is_scan
    from .formats.folders import role_of

    scans = [path for path in found if path.is_dir() or is_scan(path)] or found[:1]
    files = [path for path in scans if path.is_file()]
    usual = Counter(path.suffix.lower() for path in files).most_common(1)
    scans = (
        [p for p in files if p.suffix.lower() == usual[0][0]]
        if 2 * len(files) >= len(scans)
        else [p for p in scans if p.is_dir()]
    )
    kept = [
        p for p in scans if not role_of(p.stem) and not re.search(r"(?i)(?<![a-z])rec(on\w*|o)?$", p.stem)
    ] or scans
    others = sorted(set(found) - set(kept), key=natural)
    if left := [path.name for path in others if path.is_dir() or is_scan(path)]:
        notes.warn(
            f"{name} also matches {', '.join(left[:5])}, which are left out as unlike the rest. Give flats and "
            "darks with --flats and --darks."
        )
    return kept


def _entries(path: Path, inside: str) -> list[str]:
    if not glob.has_magic(inside):
        return [inside]
    from .formats import hdf5

    found = [""]
    with hdf5.open_hdf5(path) as file:
        for step in inside.split("/"):
            groups = [(name, hdf5.find(file, name or "/")) for name in found]
            keys = [(name, key) for name, group in groups if hasattr(group, "keys") for key in group]
            found = [f"{name}/{key}".lstrip("/") for name, key in keys if fnmatch.fnmatchcase(str(key), step)]
        if not found:
            raise InputError(f"{path} has no {inside}. Its top level holds {list(file)[:10]}.")
    return sorted(found, key=natural)
