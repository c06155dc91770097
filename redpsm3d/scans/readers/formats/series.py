"""Sorting the image files of a folder into numbered series."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

from ....errors import InputError
from ..numbering import AT_ONE_HEIGHT, looks_stacked
from ..paths import matches, pattern_for
from ..raw_scan import MAX_FRAMES, Notes
from .layouts import SUFFIXES, read_layout

_FIELD = re.compile(r"\d+(?:\.\d+)?")
FEW_FRAMES = 8
"""So few are previews, and no scan."""
_PROJECTIONS = re.compile(r"proj|tomo|radio|raw", re.I)


@dataclass(frozen=True, eq=False)
class Series:
    """Files of one folder whose names differ only in their numbers, in the order of those."""

    paths: list[Path]
    numbers: list[float]
    """The running number of each file; empty if there is none."""
    parts: tuple["Series", ...] = ()
    """If the running number starts again: the runs, which may be scans of their own."""

    def __str__(self) -> str:
        first, last = self.paths[0], self.paths[-1]
        return str(first) if len(self.paths) == 1 else f"{first} to {last.name}"

    @cached_property
    def shape(self) -> tuple[int, ...] | None:
        """Frames, rows and columns, going by one file. None if no file tried is a grey image."""
        for path in (self.paths[0], self.paths[-1]):
            try:
                layout = read_layout(path)
            except InputError:
                continue
            return (len(layout.offsets) * len(self.paths), *layout.shape)
        return None

    @property
    def count(self) -> int:
        return self.shape[0] if self.shape else len(self.paths)


def visible(folder: Path) -> list[Path]:
    with os.scandir(folder) as entries:
        names = [entry.name for entry in entries if not entry.name.startswith((".", "__MACOSX", "~$", "@"))]
    if len(names) > 2 * MAX_FRAMES:
        raise InputError(
            f"{folder} holds {len(names)} files; the limit is {MAX_FRAMES} frames. Split the scan."
        )
    return [folder / name for name in sorted(names)]


def images_in(folder: Path, depth: int = 0) -> list[Path]:
    found = []
    for path in visible(folder):
        if path.suffix.lower() in SUFFIXES:
            found.append(path)
        elif depth and path.is_dir() and path.suffix != ".zarr" and os.access(path, os.R_OK):
            found += images_in(path, depth - 1)
    return found


def matching_images(pattern: Path) -> list[Path]:
    return [
        path for path in matches(pattern) if path.suffix.lower() in SUFFIXES and not path.name.startswith(".")
    ]


def group_series(paths: Iterable[Path]) -> list[Series]:
    groups = defaultdict(list)
    for path in paths:
        pattern = re.sub(r"(?<=[_ ])-(?=#)", "", _FIELD.sub("#", path.stem.lower()))
        groups[path.parent, pattern, path.suffix.lower()[:4]].append(path)
    return _with_first_pieces([_ordered(group) for group in groups.values()])


def _continues(head: Series, rest: Series) -> bool:
    """Whether these are one recording that a camera cut into stacks: ``rock.tif``, then ``rock@0001.tif``."""
    (stem, _, ending), following = head.paths[0].name.partition("."), rest.paths[0]
    named = re.fullmatch(rf"{re.escape(stem)}(@0*1|[_-]0*1|_X2)\.{re.escape(ending)}", following.name)
    if not (
        named
        and len(head.paths) == 1
        and head.paths[0].parent == following.parent
        and head.shape
        and rest.shape
    ):
        return False
    pages = rest.shape[0] // len(rest.paths)
    is_full = head.count == pages if len(rest.paths) > 1 else head.count >= pages
    return head.shape[1:] == rest.shape[1:] and head.count > 1 and is_full


def _with_first_pieces(series: list[Series]) -> list[Series]:
    heads = {(one.paths[0].parent, one.paths[0].name.partition(".")[0]): one for one in series}
    for rest in list(series):
        first = rest.paths[0]
        head = heads.get((first.parent, re.sub(r"(@|_X|[_-])\d+$", "", first.name.partition(".")[0])))
        if head and _continues(head, rest) and head in series:
            series[series.index(rest)] = Series(head.paths + rest.paths, [])
            series.remove(head)
    return series


def _ordered(paths: list[Path]) -> Series:
    fields = {path: tuple(map(float, _FIELD.findall(path.stem))) for path in paths}
    columns = list(zip(*fields.values(), strict=True))
    running = [k for k, column in enumerate(columns) if len(set(column)) == len(paths)]
    if running:
        # A name may also hold the angle. The running number is the field with the smallest whole steps.
        best = min(
            running, key=lambda k: (any(n % 1 for n in columns[k]), max(columns[k]) - min(columns[k]), -k)
        )
        paths = sorted(paths, key=lambda path: fields[path][best])
        return Series(paths, [fields[path][best] for path in paths])
    paths = sorted(paths, key=lambda path: fields[path])
    if len(set(fields.values())) < len(paths):
        twins = next((a, b) for a, b in pairwise(paths) if fields[a] == fields[b])
        raise InputError(f"{twins[0]} and {twins[1].name} have the same number. Move one of them away.")
    last = max((k for k, column in enumerate(columns) if len(set(column)) > 1), default=0)
    runs = defaultdict(list)
    for path in paths:
        runs[fields[path][:last]].append(path)
    return Series(paths, [], tuple(map(_ordered, runs.values())) if len(runs) > 1 else ())


def choose_series(folder: Path, series: list[Series], counts: tuple[int, ...], notes: Notes) -> Series:
    """The projections, known by the expected count, by dwarfing the other series, or by their name."""
    singles = sorted((part for one in series for part in one.parts or [one]), key=lambda one: -one.count)
    fitting = [one for one in {*series, *singles} if one.count in counts]
    named = [one for one in fitting or singles if _PROJECTIONS.match(one.paths[0].name) and one.count > 2]
    if len(fitting) == 1:
        chosen = fitting[0]
    elif len(singles) == 1 or (not fitting and singles[0].count >= 2 * singles[1].count):
        chosen = singles[0]
    elif len(named) == 1:
        chosen = named[0]
    else:
        listed = "; ".join(f"{one} ({one.count} frames)" for one in singles[:4])
        raise InputError(
            f"{folder} holds {len(singles)} series that could be the projections: {listed}. Give the first "
            "file of the right one as the scan, or a quoted pattern such as 'folder/proj_*.tif'. "
            + _offer(singles, "If they follow each other in time")
        )
    report_left_out(chosen, singles, notes)
    return chosen


def _offer(series: list[Series], condition: str, *others: Series) -> str:
    """A pattern for those of the commonest length."""
    if looks_stacked([one.paths[0] for one in (*series, *others)]):
        return f"They seem to be stacked in height. {AT_ONE_HEIGHT}"
    usual = Counter(one.count for one in series).most_common(1)[0][0]
    ends = [path for one in series if one.count == usual for path in (one.paths[0], one.paths[-1])]
    return f"{condition}, give {pattern_for(ends)!r}."


def report_left_out(chosen: Series, series: list[Series], notes: Notes) -> None:
    """Those that could be projections of the same experiment draw a warning."""
    taken = set(chosen.paths)
    others = [part for one in series for part in one.parts or [one] if part.paths[0] not in taken]
    size = chosen.shape and chosen.shape[1:]
    rivals = [one for one in others if one.count > FEW_FRAMES and one.shape and one.shape[1:] == size]
    if others := rivals or others:
        listed = "; ".join(map(str, others[:3])) + ("; ..." if len(others) > 3 else "")
        message = f"{sum(len(one.paths) for one in others)} images of other series are left out: {listed}."
        if rivals:
            notes.warn(f"{message} {_offer(rivals, 'To read them instead, as one scan', chosen)}")
        else:
            notes.append(message)
