"""Nikon (X-Tek) cone-beam scans: an .xtekct header, an angle file and a folder of images."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ....errors import InputError
from ..angles import read_angle_file, take_rows
from ..foreign import foreign_format
from ..raw_scan import Angles, Notes, RawScan, check_stack
from ..source import Source
from ..text_files.text import decode
from ..units import millimetres
from .headers import Header
from .images import open_images
from .series import Series, choose_series, group_series, images_in, report_left_out, visible

_USUAL = dict.fromkeys(("ObjectTilt", "Scattering", "CoefX0", "CoefX2", "CoefX3", "CoefX4"), 0) | {
    "CoefX1": 1
}


def _tilt(header: Header, height: float) -> tuple[float, str] | None:
    """Older headers give where the axis meets the top and the bottom of a detector this high."""
    top, bottom = (header.stated(f"CentreOfRotation{end}") or 0 for end in ("Top", "Bottom"))
    if header.stated("ObjectRoll") or top == bottom:
        return header.tilt("ObjectRoll")
    return float(
        np.rad2deg(np.arctan2(top - bottom, height))
    ), f"CentreOfRotationTop and Bottom in {header.path}"


def read_nikon(path: Path, notes: Notes, find_angles: bool) -> RawScan:
    header = Header(path, "xtekct", only=True)
    stated, rows, columns = (header.count(k) for k in ("Projections", "DetectorPixelsY", "DetectorPixelsX"))
    check_stack(path, (stated, rows, columns), np.dtype(np.uint16))
    scale = millimetres(header.text("Units") or "mm")
    if scale is None:
        raise InputError(f"{path}: Units is {header.text('Units')!r}. It must be a length, such as mm.")
    height, width, to_axis, to_detector = (
        scale * header.positive(key)
        for key in ("DetectorPixelSizeY", "DetectorPixelSizeX", "SrcToObject", "SrcToDetector")
    )
    angles = _read_angles(path, header, stated, notes) if find_angles else None
    series = _find_images(path, header, (stated, rows, columns), notes)
    frames = open_images(series.paths).frames
    views = frames.shape[0]
    if views not in (stated, stated + 1) or frames.shape[1:] != (rows, columns):
        raise InputError(
            f"{path} describes {stated} projections of {rows} x {columns} pixels, but {series} are {views} "
            f"of {frames.shape[1]} x {frames.shape[2]}. Copy the missing images, or correct the header."
        )
    notes.append(f"The projections are {series}.")
    if angles and len(angles.values) == views + 1:
        angles = take_rows(angles, slice(views))
    elif views > stated:
        notes.append(
            f"The image after the header's {stated} projections closes the turn, and is kept as a view."
        )

    white = header.stated("WhiteLevel") or 0
    if frames.dtype.kind in "ui" and white > np.iinfo(frames.dtype).max:
        notes.append(f"WhiteLevel={white:g} cannot apply to {frames.dtype} images, which were converted.")
        white = 0
    notes.unused(path, header.unusual(_USUAL | {"DetectorOffsetY": 0}))
    return RawScan(
        str(path),
        "Nikon",
        frames,
        angles,
        white_level=white if white > 0 else None,
        values="counts",
        pixel_size=(height, width),
        source_to_axis=to_axis,
        source_to_detector=to_detector,
        tilt=_tilt(header, rows * height / scale),
        sense_known=False,
    )


def _read_angles(path: Path, header: Header, stated: int, notes: Notes) -> Angles:
    """In TIGRE's sense of rotation: that of the .ang file, and the opposite of _ctdata.txt and the header."""
    for ending, sign in (("_ctdata.txt", -1), (".ang", 1)):
        files = [file for file in visible(path.parent) if file.name.lower().endswith(ending)]
        own = [file for file in files if file.name.lower() == path.stem.lower() + ending] or files
        if len(own) > 1:
            raise InputError(f"{path.parent} holds {len(own)} {ending} files. Choose one with --angles.")
        if own:
            angles = read_angle_file(own[0], notes)
            notes.append(f"The angles are those in {own[0]}{', negated' if sign < 0 else ''}.")
            return replace(angles, values=sign * angles.values, unit="degrees")
    notes.append(
        "There is no .ang or _ctdata.txt file, so the angles come from InitialAngle and AngularStep."
    )
    steps = (header.stated("InitialAngle") or 0) + header.number("AngularStep") * np.arange(stated + 1)
    return Angles(-steps, str(path), "degrees")


def _find_images(path: Path, header: Header, shape: tuple[int, int, int], notes: Notes) -> Series:
    named = path.parent / header.text("InputFolderName").replace("\\", "/").rstrip("/").rpartition("/")[2]
    series = group_series(images_in(named if named.is_dir() else path.parent, depth=1))
    prefix = (header.text("Name") + header.text("InputSeparator")).lower()
    singles = [part for one in series for part in one.parts or [one]]
    own = [
        one
        for one in singles
        if one.paths[0].parent == named and one.paths[0].stem.lower().removeprefix(prefix).isdigit()
    ]
    if own and len(singles) > len(own):
        report_left_out(own[0], [one for one in singles if one not in own], notes)
    series = own or [one for one in series if one.shape and one.shape[1:] == shape[1:]] or series
    if not series:
        raise InputError(
            f"{path} describes {shape[0]} projections of {shape[1]} x {shape[2]} pixels, but {path.parent} "
            "holds no TIFF or PNG images. Copy the scan's images beside the header."
        )
    return choose_series(path.parent, series, (shape[0], shape[0] + 1), notes)


def read(source: Source) -> RawScan | None:
    is_ours = "[xtekct]" in decode(source.head).lower() or source.path.suffix.lower() == ".xtekct"
    if not is_ours or foreign_format(source.path):
        return None
    return read_nikon(source.path, source.notes, source.options.angles is None)
