"""The tomograms of a series as one scan."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ...errors import InputError
from ...geometry.geometry import Geometry
from ..preparation.frames import ArrayFrames, Joined, Repeated
from .raw_scan import Motor, Notes, RawScan, Readings, check_stack
from .timing import joined_times

T = TypeVar("T")
U = TypeVar("U")
_SHARED = ("pixel_size", "source_to_axis", "source_to_detector", "level_row", "flipped")
_MOST_WARNINGS = 5


def for_each(members: Iterable[T], work: Callable[[T, Notes], U], notes: Notes) -> list[U]:
    """Keep the first member's notes, and one warning of each kind."""
    results, kinds = [], dict[str, list[str]]()
    for member in members:
        own = Notes(silent=True)
        results.append(work(member, own))
        if len(results) == 1:
            notes.extend(note for note in own if note not in own.warned)
        for warning in own.warned:
            kinds.setdefault(re.sub(r"[\d.]+", "", warning), []).append(warning)
    for first, *others in sorted(kinds.values())[:_MOST_WARNINGS]:
        notes.warn(f"{first} The same holds for {len(others)} more parts." if others else first)
    if len(kinds) > _MOST_WARNINGS:
        notes.warn(f"The parts draw {len(kinds) - _MOST_WARNINGS} more warnings. Inspect them one by one.")
    return results


def _require_alike(first: RawScan, other: RawScan) -> None:
    def facts(part: RawScan) -> dict[str, Any]:
        stored = part.geometry and (*part.geometry.volume_shape, *part.geometry.voxel_size)
        shared = {name.replace("_", " "): getattr(part, name) for name in _SHARED}
        return {"frames of": part.frames.shape[1:], "a stored grid": stored} | shared

    for (name, ours), theirs in zip(facts(first).items(), facts(other).values(), strict=True):
        if ours is None or theirs is None:
            differs = name == "a stored grid" and ours != theirs
        else:
            differs = not np.allclose(ours, theirs, rtol=0 if name == "frames of" else 1e-3, atol=0)
        if differs:
            raise InputError(
                f"{other.name} has {name} {theirs}, but {first.name} has {name} {ours}. The parts of a series "
                "must be alike; leave the odd ones out."
            )


def _readings(parts: Sequence[RawScan]) -> Readings | None:
    own = [part.readings for part in parts if part.readings]
    if len(own) < len(parts):
        return None
    ways = zip(*(readings.choices for readings in own), strict=False)
    choices = [(np.concatenate([radians for radians, _ in way]), way[0][1]) for way in ways]
    return Readings(f"{own[0].source} and the other parts' angles", choices, own[0].doubt)


def _motors(parts: Sequence[RawScan], notes: Notes) -> tuple[Motor, ...]:
    if len({len(part.motors) for part in parts}) > 1:
        notes.warn(
            "Only some parts of the series list shifts of the sample or detector, so none are applied."
        )
        return ()
    columns = zip(*(part.motors for part in parts), strict=True)
    return tuple(
        replace(same[0], values=np.concatenate([motor.values for motor in same])) for same in columns
    )


def _geometry(parts: Sequence[RawScan]) -> Geometry | None:
    stored = [part.geometry for part in parts if part.geometry]
    if not stored:
        return None
    tables = {name: np.concatenate([getattr(one, name) for one in stored]) for name in ("vectors", "angles")}
    return replace(stored[0], vectors=tables["vectors"], angles=tables["angles"])


def _weights(parts: Sequence[RawScan]) -> Joined | None:
    if not any(part.weights for part in parts):
        return None
    own = [part.weights or ArrayFrames(np.ones((1, 1, 1))) for part in parts]
    rows, columns = np.max([stack.shape[1:] for stack in own], axis=0).tolist()
    return Joined(
        tuple(Repeated(w, (part.frames.shape[0], rows, columns)) for w, part in zip(own, parts, strict=True))
    )


def _tomograms(part: RawScan) -> tuple[int, ...]:
    return part.tomograms if part.tomograms and part.repeats_angles else (part.frames.shape[0],)


def join(name: str, parts: Sequence[RawScan], notes: Notes, own_times: bool) -> RawScan:
    first, lengths = parts[0], [part.frames.shape[0] for part in parts]
    for part in parts[1:]:
        _require_alike(first, part)
    frames = Joined(tuple(part.frames for part in parts))
    check_stack(name, frames.shape, frames.dtype)
    notes.append(f"The scan is a series of {len(parts)} parts, from {first.name} to {parts[-1].name}.")
    steps = [
        np.ones(n, int) if p.counter is None else np.diff(p.counter, prepend=-1)
        for p, n in zip(parts, lengths, strict=True)
    ]
    counter = np.cumsum(np.concatenate(steps)) - 1
    exposures = [part.exposures for part in parts if part.exposures is not None]
    stated: dict[str, Any] = {
        key: next((value for part in parts if (value := getattr(part, key)) is not None), None)
        for key in _SHARED
    }
    return replace(
        first,
        name=name,
        frames=frames,
        angles=None,
        readings=_readings(parts),
        times=joined_times(parts, notes) if own_times else None,
        flats=[group for part in parts for group in part.flats],
        darks=[group for part in parts for group in part.darks],
        motors=_motors(parts, notes),
        geometry=_geometry(parts),
        weights=_weights(parts),
        exposures=np.concatenate(exposures) if len(exposures) == len(parts) else None,
        counter=counter if counter[-1] >= len(counter) else None,
        tomograms=tuple(length for part in parts for length in _tomograms(part)),
        repeats_angles=True,
        parts=tuple(parts),
        **stated,
    )
