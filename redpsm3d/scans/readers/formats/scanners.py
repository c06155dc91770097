"""Images that a scanner's header describes."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....errors import InputError
from ..angles import read_angle_file, take_rows
from ..foreign import foreign_format
from ..raw_scan import Angles, Notes, RawScan
from .folders import Wanted, angle_files, read_folder, read_series
from .headers import Description
from .images import open_images
from .series import Series, group_series, images_in, report_left_out, visible
from .vendors import vendor_of


def _own_series(folder: Path, described: Description) -> Series | None:
    name = re.compile(rf"{re.escape(described.prefix)}[_ -]?\d+", re.I)
    found = group_series(path for path in images_in(folder, depth=1) if name.fullmatch(path.stem))
    return max(found, key=lambda one: one.count, default=None)


def _describe(
    path: Path, chosen: Series | None, wanted: Wanted, notes: Notes
) -> tuple[Path, Description] | None:
    """The header of these images. One that cannot be read is passed over if the options can stand for it."""
    folder = chosen.paths[0].parent if chosen else path
    files = [path] if vendor_of(path) else visible(folder)
    if not chosen and path.is_dir() and not images_in(path):  # as in TOMCAT's tif folder
        inner = {image.parent for image in images_in(path, depth=1)}
        files += visible(inner.pop()) if len(inner) == 1 else []
    found: dict[str, tuple[Path, Description]] = {}
    for file in sorted(
        files, key=lambda file: ("xre" not in file.name.lower(), len(file.name) * (file.suffix == ".log"))
    ):
        if file.suffix.lower() == ".xtekct":
            notes.warn(f"The geometry in {file} is not used. Give that file as the scan to use it.")
        elif file.suffix.lower() == ".xtekhelixct" and (refusal := foreign_format(file)):
            raise refusal
        elif reader := vendor_of(file):
            try:
                described = reader(file)
                found.setdefault(described.prefix, (file, described))
            except InputError as error:
                if found:  # a second log of the same scan
                    continue
                if file == path or ("angles" in wanted.find and not angle_files(folder)):
                    raise
                notes.warn(f"{error} Until then, that header is not used.")
    if chosen and len(found) > 1:
        own = [prefix for prefix in found if chosen.paths[0].name.lower().startswith(prefix.lower())]
        return found[max(own, key=len)] if own else None
    if len(found) > 1:
        listed = ", ".join(file.name for file, _ in list(found.values())[:6])
        raise InputError(
            f"{folder} holds the headers of {len(found)} scans: {listed}. Give one of those files."
        )
    return next(iter(found.values()), None)


def _part(series: Series, start: int, stop: int | None) -> Series:
    return Series(series.paths[start:stop], series.numbers[start:stop])


def _split(header: Path, described: Description, series: Series, notes: Notes) -> RawScan:
    """One numbered series of darks, flats, projections and perhaps flats again."""
    (darks, flats), views = described.leading, described.views
    first = darks + flats
    if len(series.paths) not in (first + views, first + views + flats):
        raise InputError(
            f"{header} counts {darks} darks, {flats} flats and {views} projections, but {series} are "
            f"{len(series.paths)} files. Copy the missing ones, or correct the header."
        )
    after = series.paths[first + views :]
    notes.append(f"The series begins with {darks} darks and {flats} flats, and ends with {len(after)} flats.")
    groups = ((series.paths[darks:first], 0), (after, views))
    return replace(
        read_series(header, _part(series, first, first + views), (), notes),
        darks=[open_images(series.paths[:darks]).exposures()] if darks else [],
        flats=[open_images(paths).exposures(position) for paths, position in groups if paths],
    )


def _esrf_exposures(found: RawScan, header: Path, notes: Notes) -> RawScan:
    """The averaged ones: ``darkend`` is a sum of darks, and a flat's name ends with its place in the scan."""
    paths = images_in(header.parent)
    darks = [path for path in paths if re.fullmatch(r"dark(HST\d*)?", path.stem)]
    flats = [path for path in paths if re.fullmatch(r"refHST\d+", path.stem)]
    if not darks and any(path.stem.startswith("darkend") for path in paths):
        notes.warn(
            f"{header.parent} has no dark.edf. If darkend is a sum of darks, give their mean with --darks."
        )
    return replace(
        found,
        darks=[open_images([path]).exposures() for path in darks] or found.darks,
        flats=[open_images([path]).exposures(int(path.stem[6:])) for path in flats] or found.flats,
    )


def _angles(header: Path, described: Description, found: RawScan, notes: Notes) -> Angles | None:
    views = found.frames.shape[0]
    numbers = np.arange(views) if found.counter is None else found.counter
    if described.log and described.log.is_file():
        notes.append(f"The angles are those in {described.log}.")
        logged = replace(read_angle_file(described.log, notes), unit="degrees")
        return take_rows(logged, slice(-1)) if len(logged.values) == numbers[-1] + 2 else logged
    if not described.step:
        return None
    return Angles(described.first_angle + described.step * numbers, str(header), "degrees")


def read_with_header(path: Path, chosen: Series | None, wanted: Wanted, notes: Notes) -> RawScan | None:
    """None if no known header lies with the images. ``chosen`` are the images, if the user named them."""
    if not (beside := _describe(path, chosen, wanted, notes)):
        return None
    header, described = beside
    by_header = "angles" in wanted.find and not angle_files(header.parent)
    series = chosen or _own_series(header.parent, described)
    if series and not chosen:
        others = group_series(set(images_in(header.parent, depth=2)) - set(series.paths))
        report_left_out(series, [one for one in others if not _is_derived(one, described)], notes)
    if series and any(described.leading) and series.count != described.views:
        found = _split(header, described, series, notes)
    else:
        if series and described.format == "ESRF EDF" and len(series.paths) > described.views:
            notes.append(f"The {len(series.paths) - described.views} frames of the way back are left out.")
            series = _part(series, 0, described.views)
        find = wanted.find - {"angles"} if described.step and by_header else wanted.find
        if described.facts.get("white_level"):  # the scanner has applied its own flats and darks
            find -= {"flats", "darks"}
        found = read_folder(
            header.parent, series, Wanted(find, (described.views, described.views + 1)), notes
        )
    if described.format == "ESRF EDF":
        found = _esrf_exposures(found, header, notes)

    views, *shape = found.frames.shape
    if any(stated and stated != size for stated, size in zip(described.shape, shape, strict=True)):
        notes.warn(
            f"{header} describes frames of {described.shape[0]} x {described.shape[1]} pixels, but the images have "
            f"{shape[0]} x {shape[1]}. That header is not used."
        )
        return found
    if views not in (described.views, described.views + 1) and found.counter is None:
        notes.warn(f"{header} describes {described.views} projections, but there are {views}.")
    notes.append(f"The geometry is that in {header}.")
    notes.unused(header, described.unused)
    angles = (
        _angles(header, described, found, notes)
        if by_header or ("angles" in wanted.find and not found.angles)
        else None
    )
    return replace(found, format=described.format, angles=angles or found.angles, **described.facts)


def _is_derived(series: Series, described: Description) -> bool:
    """Flats, darks and the scanner's own slices, which nobody expects among the projections."""
    name = f"{series.paths[0].parent.name} {series.paths[0].stem}".replace(described.prefix, "")
    return bool(re.search(r"(?i)(?<![a-z])(rec\w*|io|di|ref\w*|dark\w*|flat\w*|bright)(?![a-z])", name))
