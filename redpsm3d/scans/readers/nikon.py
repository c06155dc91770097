"""Nikon (X-Tek) cone-beam scans: an .xtekct header, an angle file and a folder of images."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from .angles import read_angle_file, take_rows
from .images import open_images
from .raw_scan import Angles, Notes, RawScan, check_stack
from .series import Series, choose_series, group_series, images_in, visible
from .text import entry_number, read_entries, read_text

_MILLIMETRES = {"mm": 1.0, "um": 1e-3, "µm": 1e-3, "cm": 10.0, "m": 1e3}
_UNUSED = ("DetectorOffsetY", "ObjectTilt", "ObjectRoll", "Scattering", "CoefX2", "CoefX3", "CoefX4")


class _Header:
    """The [XTekCT] section."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries: dict[str, list[str]] = {}
        for section, key, value in read_entries(path, read_text(path)):
            if section == "xtekct":
                self.entries.setdefault(key.lower(), []).append(value)

    def text(self, key: str) -> str:
        values = self.entries.get(key.lower(), [""])
        if len(set(values)) > 1:
            raise InputError(f"{self.path} gives {key} more than once: {values[:4]}. Keep the right one.")
        return values[0]

    def number(self, key: str, otherwise: float | None = None) -> float:
        if self.text(key):
            return entry_number(self.path, key, self.text(key))
        if otherwise is None:
            raise InputError(f"{self.path} has no {key} under [XTekCT]. It may be cut short; add that line.")
        return otherwise

    def positive(self, key: str) -> float:
        if self.number(key) <= 0:
            raise InputError(f"{self.path}: {key} is {self.number(key):g}, but must be positive.")
        return self.number(key)


def read_nikon(path: Path, notes: Notes, find_angles: bool) -> RawScan:
    header = _Header(path)
    stated, rows, columns = (
        int(header.positive(k)) for k in ("Projections", "DetectorPixelsY", "DetectorPixelsX")
    )
    check_stack(path, (stated, rows, columns), np.dtype(np.uint16))
    scale = _MILLIMETRES.get(header.text("Units").lower() or "mm")
    if scale is None:
        raise InputError(
            f"{path}: Units is {header.text('Units')!r}. It must be one of {list(_MILLIMETRES)}."
        )
    height, width, to_axis, to_detector = (
        scale * header.positive(key)
        for key in ("DetectorPixelSizeY", "DetectorPixelSizeX", "SrcToObject", "SrcToDetector")
    )
    angles = _read_angles(path, header, stated, notes) if find_angles else None
    series = _find_images(path, header, (stated, rows, columns), notes)
    frames = open_images(series.paths)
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

    white = header.number("WhiteLevel", 0)
    if frames.dtype.kind in "ui" and white > np.iinfo(frames.dtype).max:
        notes.append(f"WhiteLevel={white:g} cannot apply to {frames.dtype} images, which were converted.")
        white = 0
    if unused := [key for key in _UNUSED if header.number(key, 0)]:
        notes.warn(f"{path} sets {', '.join(unused)}, which redpsm3d does not apply.")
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
        sense_known=False,
    )


def _read_angles(path: Path, header: _Header, stated: int, notes: Notes) -> Angles:
    """In TIGRE's sense of rotation: that of the .ang file, and the opposite of _ctdata.txt and the header."""
    for ending, sign in (("_ctdata.txt", -1), (".ang", 1)):
        files = [file for file in visible(path.parent) if file.name.lower().endswith(ending)]
        own = [file for file in files if file.name.lower() == path.stem.lower() + ending] or files
        if len(own) > 1:
            raise InputError(f"{path.parent} holds {len(own)} {ending} files. Choose one with --angles.")
        if own:
            angles = read_angle_file(own[0])
            notes.append(f"The angles are those in {own[0]}{', negated' if sign < 0 else ''}.")
            return replace(angles, values=sign * angles.values, unit="degrees")
    notes.append(
        "There is no .ang or _ctdata.txt file, so the angles come from InitialAngle and AngularStep."
    )
    steps = header.number("InitialAngle", 0) + header.number("AngularStep") * np.arange(stated + 1)
    return Angles(-steps, str(path), "degrees")


def _find_images(path: Path, header: _Header, shape: tuple[int, int, int], notes: Notes) -> Series:
    named = path.parent / header.text("InputFolderName").replace("\\", "/").rstrip("/").rpartition("/")[2]
    series = group_series(images_in(named if named.is_dir() else path.parent, depth=1))
    prefix = (header.text("Name") + header.text("InputSeparator")).lower()
    singles = [part for one in series for part in one.parts or [one]]
    own = [
        one
        for one in singles
        if one.paths[0].parent == named and one.paths[0].stem.lower().removeprefix(prefix).isdigit()
    ]
    series = own or [one for one in series if one.shape and one.shape[1:] == shape[1:]] or series
    if not series:
        raise InputError(
            f"{path} describes {shape[0]} projections of {shape[1]} x {shape[2]} pixels, but {path.parent} "
            "holds no TIFF or PNG images. Copy the scan's images beside the header."
        )
    return choose_series(path.parent, series, (shape[0], shape[0] + 1), notes)
