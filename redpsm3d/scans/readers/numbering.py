"""What the names of a series' parts give away: a missing one, a stray copy, or a stack in height."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .raw_scan import Notes, RawScan

_NUMBER = re.compile(r"\d{1,18}")
_STACKED = re.compile(r"(?i)(?:~|(?<![a-z])(?:[yz]|height|stitch|vertical)[_ -]?)$")
_LISTED = 5
AT_ONE_HEIGHT = "Scans at several heights are reconstructed one by one."


def _running(names: Sequence[str]) -> tuple[list[int], str] | None:
    """The one number in which the names differ, and the text before it."""
    if len({_NUMBER.sub("#", name) for name in names}) != 1:
        return None
    columns = list(zip(*(list(_NUMBER.finditer(name)) for name in names), strict=True))
    running = {tuple(int(found[0]) for found in column): column[0] for column in columns}
    running = {numbers: first for numbers, first in running.items() if len(set(numbers)) > 1}
    if len(running) != 1:
        return None
    ((numbers, first),) = running.items()
    return sorted(set(numbers)), names[0][: first.start()]


def looks_stacked(names: Sequence[object]) -> bool:
    """As SkyScan's ``~01`` and a beamline's ``_z02`` do."""
    found = _running(list(map(str, names)))
    return bool(found and _STACKED.search(found[1]))


def check_names(names: Sequence[object], notes: Notes) -> None:
    if looks_stacked(names):
        notes.doubt(
            f"By their names, {names[0]} to {names[-1]} are stacked in height, but they are read as a series in "
            f"time. {AT_ONE_HEIGHT}"
        )
    numbers = (_running(list(map(str, names))) or ([], ""))[0]
    steps = np.diff(numbers)
    if len(steps) < 2 or (steps % (usual := steps.min())).any():
        return
    if 1 > np.mean(steps == usual) >= (0.5 if usual == 1 else 0.75) and steps.sum() < 2 * usual * len(
        numbers
    ):
        missing = [str(numbers[at] + usual) for at in np.flatnonzero(steps > usual)]
        notes.warn(
            f"Of {names[0]} to {names[-1]}, number {', '.join(missing[:_LISTED])} is missing. Unless there are time "
            "stamps, the parts on both sides follow each other without a gap. Copy it, or give --times."
        )


def _is_copy(one: RawScan, other: RawScan) -> bool:
    rows, ends = one.frames.shape[1], np.unique([0, one.frames.shape[0] - 1])
    return other.frames.shape == one.frames.shape and all(
        np.array_equal(*pair)
        for pair in zip(*(part.frames.read(ends, range(rows)) for part in (one, other)), strict=True)
    )


def without_copies(names: list[str], parts: list[RawScan], notes: Notes) -> tuple[list[str], list[RawScan]]:
    """A stray has another part's name within its own, as ``run_3 (copy)`` does. It goes if it has its frames too."""
    shapes = [_NUMBER.sub("#", name) for name in names]
    usual = min(Counter(shapes).items(), key=lambda item: (-item[1], len(item[0])))[0]
    regular, kept = [at for at, shape in enumerate(shapes) if shape == usual], []
    for at, name in enumerate(names):
        twins = (
            k for k in regular if re.search(rf"{re.escape(Path(names[k]).stem)}(?![\d.]?\d)", Path(name).name)
        )
        twin = None if shapes[at] == usual or len(regular) < 2 else next(twins, None)
        if twin is not None and _is_copy(parts[at], parts[twin]):
            notes.warn(f"{name} is a copy of {names[twin]}, and is left out.")
            continue
        if twin is not None:
            notes.warn(f"{name} is named like a version of {names[twin]}, but is read as a further part.")
        kept.append(at)
    return [names[at] for at in kept], [parts[at] for at in kept]


def check_heights(parts: Sequence[RawScan], notes: Notes) -> None:
    """By where the files say that the stage was."""
    first, heights = parts[0], [part.stage_height for part in parts if part.stage_height is not None]
    if len(heights) > 1 and first.pixel_size:
        zoom = (first.source_to_detector or 1) / (first.source_to_axis or 1)
        if np.ptp(heights) > first.frames.shape[1] * first.pixel_size[0] / zoom / 2:
            notes.doubt(
                f"The stage's height differs by {np.ptp(heights):.3g} mm between {first.name} and the other parts, "
                f"which is most of the field of view, but they are read as a series in time. {AT_ONE_HEIGHT}"
            )
