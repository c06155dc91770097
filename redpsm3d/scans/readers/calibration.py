"""Deciding whether frames are counts, and what the open beam and the dark level are."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..preparation.flatfield import Calibration, Calibrations, FlatFields, brightening
from ..preparation.frames import Exposures, Frames, sampled_indices, sampled_rows
from ..preparation.screening import Screen
from ..preparation.survey import Survey
from .exposures import name_bad_counts, without_bad_exposures
from .joining import for_each
from .raw_scan import Notes, RawScan

_COUNTED_PIXELS = 1 << 26
_SCREENED_VIEWS, _WORTH_NAMING = 32, 1e-3
_SAME_EXPOSURE = 0.02  # cameras report their times with some jitter


def find_calibrations(found: RawScan, values: str, notes: Notes) -> Calibrations:
    """Each part of a series has its own flats and darks or, if it has none, those of the last part that does."""
    if not any(part.flats or part.white_level for part in found.parts):
        whole = _calibration(found, values, notes)
        return (_with_dimming(whole, found.exposures, 0),) if whole else ()
    flats = next((part.flats for part in found.parts if part.flats), [])
    darks = next((part.darks for part in found.parts if part.darks), [])
    parts = []
    for part in found.parts:
        flats, darks = part.flats or flats, part.darks or darks
        parts.append(replace(part, flats=part.flats if part.white_level else flats, darks=darks))
    if borrowed := sum(not (part.flats or part.white_level) for part in found.parts):
        notes.append(f"{borrowed} parts have no flats, and take those of the nearest part before them.")
    own = for_each(parts, lambda part, notes: _calibration(part, values, notes), notes)
    starts, calibrations = np.cumsum([0, *(part.frames.shape[0] for part in parts)]).tolist(), []
    for one, part, start in zip(own, parts, starts, strict=False):
        if one:
            flats, darks = (
                [replace(g, position=g.position + start) for g in kind] for kind in (one.flats, one.darks)
            )
            moved = replace(one, flats=flats, darks=darks, start=start)
            calibrations.append(_with_dimming(moved, part.exposures, start))
    return tuple(calibrations)


def _with_dimming(calibration: Calibration, exposures: np.ndarray | None, start: int) -> Calibration:
    """For projections whose exposure times differ among themselves."""
    if exposures is None or not calibration.duration or exposures.min() <= 0:
        return calibration
    dimming = np.log(calibration.duration / exposures)
    if np.abs(dimming).max() < _SAME_EXPOSURE:
        return calibration
    return replace(calibration, dimming=np.pad(dimming.astype(np.float32), (start, 0)))


def _matching(found: RawScan, notes: Notes) -> tuple[RawScan, float | None]:
    """The projections' usual exposure time, with the darks that share it."""
    duration = None if found.exposures is None else float(np.median(found.exposures)) or None

    def differs(group: Exposures) -> bool:
        return abs(brightening(group, duration) - 1) > _SAME_EXPOSURE

    flats = [group if differs(group) else replace(group, duration=None) for group in found.flats]
    darks = [group for group in found.darks if not differs(group)]
    if scaled := [group.duration for group in flats if group.duration]:
        notes.append(f"Flats of exposure time {scaled[0]:g} are scaled to the projections' {duration:g}.")
    if found.darks and not darks:
        notes.warn(
            f"{found.name}: the darks were exposed for {found.darks[0].duration:g} and the projections for "
            f"{duration:g}. They are used as they are."
        )
    return replace(found, flats=flats, darks=darks or found.darks), duration


def _calibration(found: RawScan, values: str, notes: Notes) -> Calibration | None:
    """None if the frames are line integrals already."""
    frames = found.frames
    count, height, columns = frames.shape
    values = found.values if values == "auto" else values
    if frames.dtype.kind == "c" and (values == "counts" or found.flats):
        raise InputError(f"{found.name} holds complex numbers, which cannot be counts. Leave out the flats.")
    if values == "line-integrals" or frames.dtype.kind == "c":
        notes.append("The values are line integrals already: no flat, dark or logarithm is applied.")
        return None
    for kind, groups in (("flats", found.flats), ("darks", found.darks)):
        for group in groups:
            if group.frames.shape[1:] != (height, columns):
                raise InputError(
                    f"{found.name}: the {kind} have {group.frames.shape[1]} x {group.frames.shape[2]} "
                    f"pixels, but the projections have {height} x {columns}. Give the right ones with "
                    f"--{kind}."
                )
    found, duration = _matching(found, notes)
    rows = sampled_rows(range(height), columns)
    name_bad_counts(found, rows, notes)
    found = without_bad_exposures(found, rows, notes)
    dark = _level(found.darks[0], rows) if found.darks else 0.0
    levels = [(_level(group, rows) - dark) * brightening(group, duration) for group in found.flats]
    flats = [
        group for group, level in zip(found.flats, levels, strict=True) if level > max(0, 0.1 * max(levels))
    ]
    blank = sum(group.frames.shape[0] for group in found.flats if group not in flats)
    if flats:
        white = max(levels) + dark
        if blank:
            notes.warn(f"{found.name}: {blank} flats show no beam and are left out.")
        if len({group.position for group in flats}) > 1:
            notes.append("Flats taken at different times are interpolated linearly between them.")
    elif found.white_level:
        white = found.white_level
        notes.append(f"There are no flats; the open beam is the header's white level, {white:g}.")
    else:
        sample = Survey.of(frames, rows, ()).read(sampled_indices(count, 16))
        if (
            values == "auto"
            and frames.dtype.kind == "f"
            and not found.flats
            and not _looks_like_counts(sample)
        ):
            notes.append(
                "The values are taken as line integrals, as they are floats without flats and not brightest "
                "at the sides (--values counts if they are not)."
            )
            return None
        white = _open_beam(found, sample, dark, blank, notes)
    if not found.darks:
        notes.append("There are no darks; the dark level is taken as 0.")
    # Half a count where the numbers are counts; otherwise less than any detector resolves.
    return Calibration(
        flats, found.darks, white, 0.5 / (white - dark) if white - dark > 50 else 1e-6, duration, dark=dark
    )


def _level(group: Exposures, rows: range) -> float:
    return float(Survey.of(group.frames, rows, ()).read(sampled_indices(group.frames.shape[0], 3)).mean())


def _looks_like_counts(sample: np.ndarray) -> bool:
    profile = sample.mean(axis=(0, 1))
    rim = max(1, len(profile) // 20)
    sides = max(profile[:rim].mean(), profile[-rim:].mean())
    return bool(min(profile[:rim].mean(), profile[-rim:].mean()) > 0.3 * sides and sides > profile.mean() > 0)


def _open_beam(found: RawScan, sample: np.ndarray, dark: float, blank: int, notes: Notes) -> float:
    bright = sample[sample >= 0.9 * np.quantile(sample, 0.99)]
    white = float(np.median(bright)) if bright.size else 0.0
    if white <= dark:
        raise InputError(
            f"{found.name}: the projections are no brighter ({white:g}) than the dark level ({dark:g}). "
            "Check that the shutter was open, or use --values line-integrals."
        )
    if found.frames.dtype.kind == "f" and not blank and not found.darks and 0.8 < white < 1.2:
        notes.append("The values are taken as transmission, already divided by a flat (--values).")
        return 1.0
    lack = f"{blank} flats, but they show no beam" if blank else "no flats"
    notes.warn(
        f"{found.name} has {lack}. The open beam is taken as {white:g}, the level of the brightest pixels. "
        "Give flats with --flats, or use --values line-integrals if the values are not counts."
    )
    return white


def screened(frames: Frames, calibrations: Calibrations) -> Calibrations:
    """With the limits of the rays that count, from views all over the scan."""
    count, height, columns = frames.shape
    sample = Survey.of(frames, sampled_rows(range(height), columns), calibrations).read(
        sampled_indices(count, _SCREENED_VIEWS)
    )
    screen = Screen.of(sample)
    return tuple(replace(calibration, screen=screen) for calibration in calibrations)


def report_bad_pixels(name: str, frames: Frames, flat_fields: FlatFields, views: range, notes: Notes) -> None:
    """A warning for dead pixels and missing counts, and one for rays that do not count. A large scan is sampled."""
    rows, screen = flat_fields.rows, flat_fields.calibrations[0].screen
    most = int(np.clip(_COUNTED_PIXELS // (len(rows) * flat_fields.columns), 4, 1024))
    chosen, totals = np.array(views)[sampled_indices(len(views), most)], np.zeros(3, int)
    dead, where = 0, "" if len(chosen) == len(views) else f" in the {len(chosen)} views examined"
    for view, frame, (field, part) in zip(
        chosen, frames.read(chosen, rows), flat_fields.each(chosen, rows), strict=True
    ):
        lost = screen.weights(field.line_integrals(frame, view, part)) == 0 if screen else np.zeros(1, bool)
        totals += (0, 1, 0) if lost.all() else (field.starved(frame, view, part).sum(), 0, lost.sum())
        dead = max(dead, int(field.dead.sum()))
    starved, dark, blocked = totals.tolist()
    problems, share = [], blocked / (len(chosen) * len(rows) * flat_fields.columns)
    if dead:
        problems.append(
            f"dead pixels, whose flat is stuck or not above the dark level, are interpolated: {dead}"
        )
    if starved:
        fate = (
            "left out" if screen else f"given their neighbours' value or a transmission of {field.floor:.2g}"
        )
        problems.append(f"{starved} values{where} are not above the dark level, and are {fate}")
    if share > _WORTH_NAMING:
        problems.append(
            f"{share:.1%} of the rays{where} are blocked, as by metal or a rig, and are left out, so what blocks "
            "them will not show in the frames (--bad-rays off)"
        )
    if problems:
        notes.warn(f"{name}: {'; '.join(problems)}.")
    if dark:
        notes.warn(
            f"{name}: {dark} of {len(chosen)} views{' examined' * bool(where)} have no beam, and are left out "
            "(--bad-rays off)."
        )
