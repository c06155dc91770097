"""The members of a series that a pattern or a list stands for."""

import fnmatch
import glob
import os
import re
from collections import Counter
from pathlib import Path
from string import ascii_letters
from typing import Any

from ...errors import InputError
from .paths import in_order, matches, natural, shared_start, split_entry
from .raw_scan import Notes

MAX_PARTS = 10_000
_WHOLE_SCANS = (".h5", ".hdf5", ".hdf", ".nx", ".nxs", ".npz", ".txrm")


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
    if len(names) > 1 and len({re.sub(r"\d+(\.\d+)?", "#", name) for name in names}) == 1:
        ordered = in_order(names)
        if names == sorted(names):  # as a shell leaves them, with 10 before 2
            names = ordered
        elif names not in (ordered, ordered[::-1]) and not _is_image(Path(names[0])):
            notes.warn(
                f"The parts are taken in the order of the list, {', '.join(names[:3])}, which is not that of "
                "their numbers. If they were not taken so, sort the list or give a pattern."
            )
    members = [member for name in names for member in ([name] if "://" in name else _expanded(name, notes))]
    twice = [name for name, count in Counter(map(os.path.abspath, members)).items() if count > 1]
    if twice:
        raise InputError(f"{twice[0]} is in the series twice. Name each part once.")
    return members


def _is_image(path: Path) -> bool:
    from .formats.layouts import SUFFIXES

    return path.suffix.lower() in SUFFIXES and path.is_file()


def _expanded(name: str, notes: Notes) -> list[str]:
    pattern, inside = split_entry(name)
    if pattern.exists() and not inside:
        return [name]
    from .formats.series import Series

    found = matches(pattern)
    if not found:
        raise InputError(f"There is no file or folder {name}. Check the path.")
    if not pattern.exists():
        images = [path for path in found if _is_image(path)]
        stems = {path.with_suffix("") for path in found if path.suffix.lower() in _WHOLE_SCANS}
        few = len(stems) > 1 and 0 < len(images) <= 2 * len(stems)
        if few and Series(images[:1], []).count == 1:  # previews
            found = [path for path in found if not _is_image(path)]
        elif 2 * len(images) >= len(found) or len(images) > 8:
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
    # The sample itself may be called white_oak, so what the names share says nothing.
    shared = len(shared_start([p.stem for p in scans]).rstrip(ascii_letters))
    own = {p: p.stem[shared:] for p in scans}
    kept = [
        p for p in scans if not role_of(own[p]) and not re.search(r"(?i)(?<![a-z])rec(on\w*|o)?$", own[p])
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
    from .formats.folders import role_of

    found = [""]
    with hdf5.open_hdf5(path) as file:
        for step in inside.split("/"):
            groups = [(name, hdf5.find(file, name or "/")) for name in found]
            keys = [(name, key) for name, group in groups if hasattr(group, "keys") for key in group]
            found = [f"{name}/{key}".lstrip("/") for name, key in keys if fnmatch.fnmatchcase(str(key), step)]
        if not found:
            raise InputError(f"{path} has no {inside}. Its top level holds {list(file)[:10]}.")
        # Notes, angles and flats lie beside the tomograms.
        found = [name for name in found if hdf5.holds_frames(file, name)] or found
        found = [n for n in found if not (role_of(Path(n).name) and hdf5.dataset(file, n))] or found
    return in_order(found)
