"""Folders and stacks of images, with flats, darks and an angle file found by their names."""

import glob
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..preparation.frames import Exposures
from .angles import read_angle_file
from .arrays import read_exposures
from .images import SUFFIXES, open_images
from .raw_scan import Angles, Notes, RawScan
from .series import Series, choose_series, group_series, images_in, visible

_WHEN = "(?:before|after|pre|post|start|end)?"
_ROLES = {
    "darks": re.compile(rf"{_WHEN}(dark(s|fields?|currents?)?|dc|df){_WHEN}"),
    "flats": re.compile(rf"{_WHEN}((flat|white|bright)(s|fields?)?|ob|openbeam|ff|refs?){_WHEN}"),
}
_AFTER = re.compile(r"^(after|post|end)|(after|post|end)$")
_ANGLE_FILE = re.compile(r"(.*(angle|theta|winkel).*\.(txt|csv|tsv|dat|npy)|.*\.(ang|tlt|rawtlt))", re.I)


def _words(series: Series, root: Path) -> list[str]:
    """The words of the file's name, then those of its folders below ``root``."""
    path = series.paths[0]
    text = " ".join([path.stem, *reversed(path.parent.relative_to(root).parts)])
    text = re.sub(r"open[ _-]beam", "openbeam", text, flags=re.I)
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


def _sort_roles(series: list[Series], root: Path, projections: Series | None) -> dict[str, list[Series]]:
    def sort(ignored: list[str]) -> dict[str, list[Series]]:
        roles: dict[str, list[Series]] = {"flats": [], "darks": [], "projections": []}
        for one in series:
            words = _words(one, root)
            for word in ignored:
                if word in words and all(other in _words(one, root) for other in ignored):
                    words.remove(word)
            found = (role for word in words for role, name in _ROLES.items() if name.fullmatch(word))
            roles[next(found, "projections")].append(one)
        return roles

    roles = sort(_words(projections, root) if projections else [])
    named = roles["flats"] + roles["darks"]
    if named and not projections:
        # The sample itself may be called white_oak. Then nothing else is left, or there is a white_oak_dark.
        words = _words(max(named, key=lambda one: one.count), root)
        if len(words) > 1:
            again = sort(words)
            extended = any({*words} < {*_words(one, root)} for one in again["flats"] + again["darks"])
            if extended or not any(one.count > 2 for one in roles["projections"]):
                return again
    return roles


def _exposures(series: list[Series], root: Path, projections: Series, views: int) -> list[Exposures]:
    """Place them in time by a word such as 'after', or by a running number shared with the projections."""
    groups = []
    for one in series:
        places = defaultdict(list)
        if any(_AFTER.search(word) for word in set(_words(one, root)) - set(_words(projections, root))):
            places[views] = one.paths
        elif (
            one.numbers and len(projections.numbers) == views and not {*one.numbers} & {*projections.numbers}
        ):
            for path, place in zip(one.paths, np.searchsorted(projections.numbers, one.numbers), strict=True):
                places[int(place)].append(path)
        else:
            places[0] = one.paths
        groups += [Exposures(open_images(paths), place) for place, paths in places.items()]
    return groups


def matching_images(pattern: Path) -> list[Path]:
    paths = (Path(name) for name in sorted(glob.glob(str(pattern))))
    return [path for path in paths if path.suffix.lower() in SUFFIXES and not path.name.startswith(".")]


def given_exposures(path: Path, option: str) -> list[Exposures]:
    """The ``flats`` or ``darks`` option: a file, a folder or a pattern."""
    if path.is_file() and path.suffix.lower() == ".npy":
        return [Exposures(read_exposures(path.absolute()))]
    paths = images_in(path) if path.is_dir() else [path] if path.is_file() else matching_images(path)
    if not paths:
        raise InputError(
            f"--{option} {path} matches no image. Give a TIFF or .npy file, a folder or a pattern."
        )
    return [Exposures(open_images(one.paths)) for one in group_series(paths)]


def angles_beside(folders: list[Path], notes: Notes) -> Angles | None:
    files = [
        path
        for folder in dict.fromkeys(folders)
        for path in visible(folder)
        if _ANGLE_FILE.fullmatch(path.name)
    ]
    if len(files) > 1:
        listed = ", ".join(map(str, files[:5]))
        raise InputError(f"There are {len(files)} angle files: {listed}. Choose one with --angles.")
    if files:
        notes.append(f"The angles are those in {files[0]}.")
    return read_angle_file(files[0]) if files else None


def _named_series(path: Path) -> Series | None:
    """The series that a file or a pattern stands for."""
    if path.is_dir():
        return None
    if path.is_file():
        alone = Series([path], [])
        if alone.count > 1:
            return alone
        siblings = group_series({path, *images_in(path.parent)})
        return next(part for one in siblings for part in one.parts or [one] if path in part.paths)
    found = group_series(matching_images(path))
    if len(found) != 1:
        raise InputError(f"{path} matches {len(found)} series of images. Write a pattern that matches one.")
    return found[0]


def read_folder(path: Path, notes: Notes, count: int | None, find: set[str]) -> RawScan:
    """``count`` is the number of angles given, if any. ``find`` names what no option supplies."""
    path = path.absolute()
    chosen = _named_series(path)
    root = chosen.paths[0].parent if chosen else path
    roles = _sort_roles(group_series(images_in(root, depth=0 if chosen else 2)), root, chosen)
    candidates = roles["projections"]
    if not chosen and not candidates:
        raise InputError(
            f"{path} holds no scan: no projections as TIFF or PNG, and no HDF5, NeXus, .xtekct or .npz "
            "file. Give the scan's own folder or file."
        )
    folders = [root]
    for base in (root, root.parent):
        if not roles["flats"] and not roles["darks"] and find:
            nearby = _calibration_in(base, chosen or candidates[0])
            if nearby["flats"]:
                roles, root = nearby, base
                folders.append(base)
    angles = angles_beside(folders, notes) if "angles" in find else None
    if not chosen:
        sizes = {one.shape[1:] for one in roles["flats"] if one.shape}
        alike = [one for one in candidates if one.shape is None or one.shape[1:] in sizes]
        if sum(one.count for one in alike) > 2 and len(alike) < len(candidates):
            notes.append(
                f"{len(candidates) - len(alike)} series of another size than the flats are left out."
            )
            candidates = alike
        chosen = choose_series(path, candidates, (len(angles.values) if angles else count or 0,), notes)
        if "angles" in find and not angles:
            angles = angles_beside([chosen.paths[0].parent], notes)
    frames = open_images(chosen.paths)
    notes.append(f"The projections are {chosen}.")
    _check_numbering(chosen, roles["flats"] + roles["darks"], notes)
    found = RawScan(str(path), "images", frames, angles)
    for role in sorted(find & set(_ROLES)):
        if roles[role]:
            notes.append(f"The {role} are {'; '.join(map(str, roles[role]))}.")
            groups = _exposures(roles[role], root, chosen, frames.shape[0])
            found = replace(found, flats=groups) if role == "flats" else replace(found, darks=groups)
    return found


def _calibration_in(base: Path, projections: Series) -> dict[str, list[Series]]:
    """Flats and darks in ``base`` itself, or in its folders that are named for them."""
    try:
        paths = images_in(base)
        for folder in visible(base):
            words = re.findall("[a-z]+", folder.name.lower())
            if words and any(name.fullmatch(words[0]) for name in _ROLES.values()) and folder.is_dir():
                paths += images_in(folder)
        return _sort_roles(group_series(set(paths) - set(projections.paths)), base, projections)
    except (PermissionError, InputError):  # a neighbour's files are no reason to refuse this scan
        return {"flats": []}


def _check_numbering(projections: Series, others: list[Series], notes: Notes) -> None:
    steps = np.diff(projections.numbers)
    if len(steps) < 2 or np.median(steps) != 1:
        return
    taken = {number for one in others for number in one.numbers}
    shared = not taken & set(projections.numbers)
    gaps = [projections.numbers[k] + 1 for k in np.flatnonzero(steps > 1)]
    gaps = [number for number in gaps if not (shared and number in taken)]
    if gaps:
        notes.warn(
            f"The numbers of {projections} have {len(gaps)} gaps, the first at {gaps[0]:.0f}. If projections "
            "are missing, the angles must leave them out too."
        )
