"""The time of each view: from the option, from stamps or from counters, and across the parts of a series."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ...errors import InputError
from .angles import given_times
from .options import Options
from .raw_scan import Notes, RawScan, Times


def settle_times(found: RawScan, options: Options, notes: Notes) -> Doubles:
    views = found.frames.shape[0]
    if options.times is not None:
        times = given_times(options.times)
        if found.counter is not None and len(times) == found.counter[-1] + 1:
            return times[found.counter]
        if len(times) == len(found.tomograms) != views:
            notes.append("There is one time for each tomogram, so its views are taken as simultaneous.")
            return times.repeat(found.tomograms)
        if len(times) != views:
            name = "times" if isinstance(options.times, np.ndarray | Sequence) else options.times
            raise InputError(
                f"{name} has {len(times)} times but there are {views} projections. Give one for each."
            )
        if isinstance(options.times, Path) and len(back := np.flatnonzero(np.diff(times) < 0)):
            notes.warn(
                f"The times in {options.times} go back after view {back[0]}, from {times[back[0]]:.12g} to "
                f"{times[back[0] + 1]:.12g}. They are used as they are; check that file."
            )
        return times
    if found.times is not None:
        notes.extend([f"Times are from {found.times.source}."] * bool(found.times.source))
        return found.times.values
    if found.counter is not None:
        notes.append(
            f"There are no time stamps; the time of a view is its frame number, so the "
            f"{found.counter[-1] + 1 - views} dropped frames leave gaps."
        )
        return found.counter.astype(np.float64)
    notes.append("There are no time stamps; the time of a view is its number.")
    return np.arange(float(views))


def _in_turn(runs: list[Doubles]) -> bool:
    """Whether no two overlap."""
    ends = np.array(sorted((run.min(), run.max()) for run in runs))
    return bool((ends[1:, 0] >= ends[:-1, 1]).all() and (np.diff(ends[:, 0]) > 0).all())


def _by_periods(parts: Sequence[RawScan]) -> list[Doubles] | None:
    """Each part's views, spread evenly from its start to its end, or else over the shortest time between starts."""
    periods = [part.period for part in parts if part.period]
    if len(periods) < len(parts):
        return None
    shortest = np.diff(np.sort([start for start, _ in periods])).min()
    runs = []
    for part, (start, end) in zip(parts, periods, strict=True):
        numbers = np.arange(part.frames.shape[0]) if part.counter is None else part.counter
        within = numbers / (numbers[-1] + 1) * (end - start if end and end > start else shortest)
        if part.times is not None:
            within = part.times.values - part.times.values[0]
        runs.append(start - periods[0][0] + within)
    return runs


def joined_times(parts: Sequence[RawScan], notes: Notes) -> Times | None:
    """By the parts' own stamps if those are of one clock, else by their starts, else one part after another."""
    stamps = [part.times for part in parts if part.times]
    runs, source = None, "the start of each part"
    if len(stamps) == len(parts):
        origins = np.array([times.origin or 0.0 for times in stamps])
        origins += 86_400 * np.append(0, np.cumsum((np.diff(origins) < -43_200) & (origins[:-1] < 86_400)))
        runs = [times.values + (origin - origins[0]) for times, origin in zip(stamps, origins, strict=True)]
        source = f"{stamps[0].source or parts[0].name}, and likewise in the other parts"
    if runs is None or not _in_turn(runs):
        runs = _by_periods(parts)
    if runs and _in_turn(runs):
        if (np.diff([run[0] for run in runs]) < 0).any():
            notes.warn(
                "By their time stamps, the parts were not taken in the order of their names. The stamps count."
            )
        return Times(np.concatenate(runs), source)
    if len(stamps) < len(parts):
        if stamps:
            lacking = next(part.name for part in parts if part.times is None)
            notes.warn(f"{lacking} has no time stamps, so those of the other parts are not used (--times).")
        return None
    notes.warn(
        "The clock starts again in each part, so each is taken to follow the one before without a pause. "
        "If there were pauses, give --times."
    )
    runs = [stamps[0].values]
    for times in stamps[1:]:
        steps = np.diff(np.unique(runs[-1]))
        runs.append(
            times.values - times.values.min() + runs[-1].max() + (np.median(steps) if len(steps) else 1)
        )
    return Times(np.concatenate(runs), source)
