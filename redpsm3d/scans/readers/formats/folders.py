"""Folders and stacks of images, with flats, darks and an angle file found by their names."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ....errors import InputError
from ...preparation.frames import Exposures
from ..angles import read_angle_file
from ..foreign import foreign_among
from ..numbering import check_names
from ..paths import pattern_for
from ..raw_scan import Angles, Notes, RawScan, counter_of
from .images import open_images
from .series import Series, choose_series, group_series, images_in, matching_images, visible

_WHEN = "(?:before|after|pre|post|start|end)?"
_ROLES = {
    "darks": re.compile(rf"{_WHEN}(dark(s|fields?|currents?)?|dc|df){_WHEN}"),
    "flats": re.compile(rf"{_WHEN}((flat|white|bright)(s|fields?)?|ob|openbeam|ff|refs?){_WHEN}"),
}
_TESCAN = re.compile(r"^(?:(di)|io)_?\d+$")
_AFTER = re.compile(r"^(after|post|end)|(after|post|end)$")
_ANGLE_FILE = re.compile(r"(.*(angle|theta|winkel).*\.(txt|csv|tsv|dat|npy)|.*\.(ang|tlt|rawtlt))", re.I)


@dataclass(frozen=True)
class Wanted:
    find: frozenset[str]
    """Which of the angles, flats and darks no option supplies."""
    counts: tuple[int, ...] = ()
    """How many projections there may be."""


def role_of(name: str) -> str | None:
    """``"flats"`` or ``"darks"``, if a word of the name says so."""
    words = re.findall("[a-z]+", name.lower())
    return next((role for word in words for role, named in _ROLES.items() if named.fullmatch(word)), None)


def _words(series: Series, root: Path) -> list[str]:
    """The words of the file's name, then those of its folders below ``root``."""
    path = series.paths[0]
    stem = _TESCAN.sub(lambda found: "dark" if found[1] else "flat", path.stem)
    text = " ".join([stem, *reversed(path.parent.relative_to(root).parts)])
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
        groups += [open_images(paths).exposures(place) for place, paths in places.items()]
    return groups


def angle_files(folder: Path) -> list[Path]:
    return [path for path in visible(folder) if _ANGLE_FILE.fullmatch(path.name) and path.is_file()]


def angles_beside(folders: list[Path], notes: Notes) -> Angles | None:
    files = [path for folder in dict.fromkeys(folders) for path in angle_files(folder)]
    files = files or [path for path in visible(folders[0]) if path.suffix.lower() == ".pcp"]
    if len(files) > 1:
        listed = ", ".join(map(str, files[:5]))
        raise InputError(f"There are {len(files)} angle files: {listed}. Choose one with --angles.")
    if files:
        notes.append(f"The angles are those in {files[0]}.")
    return read_angle_file(files[0], notes) if files else None


def named_series(path: Path, listed: Sequence[Path] = ()) -> Series | None:
    """The series that a file, a pattern or a list stands for."""
    if listed:
        return group_series(listed)[0]
    if path.is_dir():
        return None
    if path.is_file():
        alone = Series([path], [])
        if alone.count > 1:
            return alone
        siblings = group_series({path, *images_in(path.parent)})
        return next(part for one in siblings for part in one.parts or [one] if path in part.paths)
    found = group_series(matching_images(path))
    if len(found) > 1:
        found = _sort_roles(found, found[0].paths[0].parent, None)["projections"]
    if len(found) != 1:
        raise InputError(f"{path} matches {len(found)} series of images. Write a pattern that matches one.")
    return found[0]


def _no_scan(folder: Path) -> InputError:
    listed = visible(folder)
    if len(arrays := [path for path in listed if path.suffix.lower() == ".npy"]) > 1:
        return InputError(
            f"{folder} holds {len(arrays)} NumPy arrays. Give one of those files or, if each is a tomogram of one "
            f"experiment, the pattern '{pattern_for(arrays)}'."
        )
    inner = [path for path in listed[:100] if path.is_dir() and os.access(path, os.R_OK)]
    refusal = foreign_among(listed) or foreign_among([path for one in inner for path in visible(one)[:10]])
    return InputError(
        f"{folder} holds no scan: no projections as TIFF, PNG, FITS or EDF, and no HDF5, NeXus, .txrm, .xtekct or "
        f""".npz file. {refusal or "Give the scan's own folder or file."}"""
    )


def read_series(name: Path, series: Series, others: Sequence[Series], notes: Notes) -> RawScan:
    """The projections alone. ``others`` are flats and darks, which may share their running number."""
    images = open_images(series.paths)
    notes.append(f"The projections are {series}.")
    numbers, views = images.numbers("number"), images.frames.shape[0]
    if numbers is None and len(series.numbers) == views:
        taken = sorted({number for one in others for number in one.numbers})
        numbers = np.array(series.numbers)
        numbers -= 0 if {*taken} & {*series.numbers} else np.searchsorted(taken, numbers)
        numbers = numbers if views > 2 and np.median(np.diff(numbers)) == 1 else None
    counter = None if numbers is None else counter_of(numbers)
    if numbers is not None and (counter is not None or np.median(np.diff(numbers)) == 1):
        gaps = np.flatnonzero(np.diff(numbers if counter is None else counter) > 1)
        if len(gaps):
            first = (series.numbers[gaps[0]] if len(series.numbers) == views else numbers[gaps[0]]) + 1
            taken_as = "too long to be dropped frames" if counter is None else "taken as dropped frames"
            notes.warn(
                f"The numbers of {series} have {len(gaps)} gaps, the first at {first:.0f}, {taken_as}."
            )
    if series.parts or 1 < len(series.paths) < views:
        named = [part.paths[0] for part in series.parts] or series.paths
        check_names(named[not (series.parts or series.numbers) :], notes)
    runs = [part.count for part in series.parts]
    if not runs and 1 < len(series.paths) < views:
        runs = np.bincount(images.frames.pages[:, 0]).tolist()
    return RawScan(
        str(name),
        "images",
        images.frames,
        times=images.times(),
        exposures=images.numbers("exposure"),
        counter=counter,
        tomograms=tuple(runs) * (sum(runs) == views),
        repeats_angles=len(series.parts) > 2,
    )


def read_folder(path: Path, chosen: Series | None, wanted: Wanted, notes: Notes) -> RawScan:
    """Without ``chosen``, the projections are looked for under ``path``."""
    find = wanted.find
    root = chosen.paths[0].parent if chosen else path
    roles = _sort_roles(group_series(images_in(root, depth=0 if chosen else 2)), root, chosen)
    candidates = roles["projections"]
    if not chosen and not candidates:
        raise _no_scan(path)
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
        chosen = choose_series(path, candidates, (len(angles.values),) if angles else wanted.counts, notes)
        if "angles" in find and not angles:
            angles = angles_beside([chosen.paths[0].parent], notes)
    found = replace(read_series(path, chosen, roles["flats"] + roles["darks"], notes), angles=angles)
    for role in sorted(find & set(_ROLES)):
        if roles[role]:
            notes.append(f"The {role} are {'; '.join(map(str, roles[role]))}.")
            groups = _exposures(roles[role], root, chosen, found.frames.shape[0])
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
