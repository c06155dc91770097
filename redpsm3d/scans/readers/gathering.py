"""From a path, a pattern or a list to one raw scan, with the options that stand for its files' own entries."""

import os
from dataclasses import replace
from typing import Any

from ..preparation.frames import Frames, UpsideDown
from .joining import for_each, join
from .members import members_of
from .numbering import check_heights, check_names, without_copies
from .options import Options
from .raw_scan import Notes, RawScan
from .readings import unit_of_pieces, with_readings


def _is_saved(name: str) -> bool:
    return "://" in name or os.path.isfile(os.path.join(name, "zarr.json"))


def _read_one(name: str, options: Options, notes: Notes) -> RawScan:
    # Imported here, so that a TIFF scan does not wait for Zarr and a Zarr scan not for HDF5.
    if _is_saved(name):
        from .formats.saved import read_saved

        return read_saved(name)
    from .detect import read_raw_scan

    return read_raw_scan(name, options, notes)


def _upright(found: RawScan, notes: Notes) -> RawScan:
    """Reversed columns are left to the geometry, so that the axis keeps its column."""
    if any(found.flipped):
        kinds = " and ".join(
            kind for kind, flip in zip(("rows", "columns"), found.flipped, strict=True) if flip
        )
        notes.append(f"The detector's {kinds} are stored in reverse, which is undone.")
    if not found.flipped[0]:
        return found
    flats, darks = (
        [replace(g, frames=UpsideDown(g.frames)) for g in kind] for kind in (found.flats, found.darks)
    )
    parts = tuple(_upright(part, Notes()) for part in found.parts)
    return replace(found, frames=UpsideDown(found.frames), flats=flats, darks=darks, parts=parts)


def _with_given_exposures(found: RawScan, options: Options) -> RawScan:
    if not options.flats and not options.darks:
        return found
    from .detect import given_exposures

    given: dict[str, Any] = {
        role: given_exposures(path, role) for role in ("flats", "darks") if (path := getattr(options, role))
    }
    parts = () if options.flats else tuple(replace(part, values="counts", **given) for part in found.parts)
    return replace(found, values="counts", parts=parts, **given)


def _read_members(names: list[str], title: str, options: Options, notes: Notes) -> RawScan:
    from .formats.image_files import read_listed_frames

    if listed := read_listed_frames(names, options, notes):
        return with_readings(listed, options, notes)

    parts = for_each(names, lambda name, notes: _read_one(name, options, notes), notes)
    names, parts = without_copies(names, parts, notes)
    check_names(names, notes)
    check_heights(parts, notes)
    if options.angles is None:
        settled = replace(options, angle_unit=options.angle_unit or unit_of_pieces(parts, notes))
        parts = for_each(parts, lambda part, notes: with_readings(part, settled, notes), notes)
    found = join(title, parts, notes, own_times=options.times is None)
    return found if options.angles is None else with_readings(found, options, notes)


def gather(path: Any, options: Options, notes: Notes) -> RawScan:
    names = members_of(path, notes)
    if len(names) == 1:
        found = with_readings(_read_one(names[0], options, notes), options, notes)
    else:
        title = f"{names[0]} to {names[-1]}" if isinstance(path, list | tuple) else os.fspath(path)
        found = _read_members(names, title, options, notes)
    found = replace(_with_given_exposures(found, options), pixel_size=options.pixel_size or found.pixel_size)
    return _upright(found, notes)


def frames_without_angles(path: str) -> Frames | None:
    """The images that are stored there, unless they are a series or come with angles."""
    notes = Notes(silent=True)
    first, *others = members_of(path, notes)
    found = None if others else _read_one(first, Options(), notes)
    return found.frames if found and found.angles is None and found.geometry is None else None
