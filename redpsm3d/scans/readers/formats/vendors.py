"""The headers of Bruker SkyScan, Waygate Phoenix and Tescan/XRE scanners, and of TOMCAT and the ESRF."""

import re
from collections.abc import Callable
from pathlib import Path

from ....errors import InputError
from ..foreign import head_of
from ..text_files.text import decode, to_number
from .headers import Description, Header


def _cone(to_axis: float, to_detector: float, pixel: float) -> dict[str, object]:
    """None of these formats fixes the sense of rotation against the frames' columns."""
    return {
        "source_to_axis": to_axis,
        "source_to_detector": to_detector,
        "pixel_size": (pixel, pixel),
        "sense_known": False,
    }


def _skyscan(path: Path) -> Description:
    header = Header(path, "acquisition")
    to_axis, to_detector = (header.positive(f"{start} to Source (mm)") for start in ("Object", "Camera"))
    pixel = header.positive("Image Pixel Size (um)") / 1e3 * to_detector / to_axis
    rows, line = header.stated("Number Of Rows"), header.stated("Optical Axis (line)")
    corrected = header.text("Flat Field Correction").upper() != "OFF"
    usual = {
        "Camera X/Y Ratio": 1,
        "Scanning Trajectory": "round",
        "Number Of Horizontal Offset Positions": 1,
    }
    shifts = [file.name for file in path.parent.iterdir() if re.search(r"_TS\.(csv|crv)$", file.name)]
    return Description(
        "Bruker SkyScan",
        header.text("Filename Prefix") or path.stem,
        header.count("Number Of Files"),
        _cone(to_axis, to_detector, pixel)
        | {
            "level_row": rows - line
            if rows and line and 0 < line < rows
            else None,  # counted from the bottom
            "tilt": header.tilt("Image Rotation"),
            "white_level": header.stated("Reference Intensity") if corrected else None,
        },
        header.number("Rotation Step (deg)"),
        shape=(rows, header.stated("Number Of Columns")),
        unused=header.unusual(usual | {"Number of connected scans": 1, "Beam Hardening Correction (%)": 0})
        + [f"thermal shifts in {name}" for name in shifts],
    )


def _phoenix(path: Path) -> Description:
    header = Header(path, "geometry")
    to_axis, to_detector, views = (
        header.positive("FOD"),
        header.positive("FDD"),
        header.count("CT/NumberImages"),
    )
    usual = {"Geometry/Tilt": 0, "Helixscan/Active": 0, "Trajectory/Active": 0, "VSensor/NumTiles": 1}
    return Description(
        "Waygate Phoenix",
        path.stem,
        views,
        _cone(to_axis, to_detector, header.positive("VoxelSizeX") * to_detector / to_axis)
        | {
            "level_row": header.stated("cy"),
            "tilt": header.tilt("DetectorRot"),
            "white_level": header.stated("Image/FreeRay"),
        },
        header.number("RotationSector") / views,
        shape=(header.stated("Image/DimY"), header.stated("Image/DimX")),
        log=path.with_suffix(".pcp"),
        unused=header.unusual(usual | {"Image/Rotation": 0}),
    )


def _tescan(path: Path) -> Description:
    header = Header(path, "ct-parameters in")
    views = header.count("total projections", "number projections", "# projections")
    first, last = (
        header.stated("CT start angle", "Start angle") or 0,
        header.number("CT stop angle", "Last angle"),
    )
    pixel = header.positive("Pixel size", "Binned pixelsize (mm)", "Binned pixel size")
    level = header.stated("VC")
    return Description(
        "Tescan/XRE",
        header.text("basename") or "scan_",
        views,
        _cone(header.positive("SOD"), header.positive("SDD"), pixel)
        | {"center": header.stated("COR") or None, "level_row": level or None, "tilt": header.tilt("Tilt")},
        (last - first) / max(views - 1, 1),
        first,
        (header.stated("Camera settings/Rows"), header.stated("Camera settings/Columns")),
        unused=header.unusual({"Skew": 0, "Slant": 0}),
    )


def _tomcat(path: Path) -> Description:
    header = Header(path)
    views = header.count("Number of projections")
    darks, flats = (header.count(f"Number of {kind}", least=0) for kind in ("darks", "flats"))
    if header.stated("Number of inter-flats") and header.stated("Flat frequency"):
        raise InputError(f"{path} has flats between the projections. Name the files of each kind apart.")
    first, last = (
        header.stated(f"Rot Y {end} position [deg]", f"Rot Y {end} [deg]") for end in ("min", "max")
    )
    step = header.stated("Angular step [deg]") if last is None else (last - (first or 0)) / max(views - 1, 1)
    pixel = header.stated("Actual pixel size [um]")
    facts = {
        "pixel_size": (pixel / 1e3, pixel / 1e3) if pixel else None,
        "energy": to_number(header.text("Beam energy [keV]")),  # or a word for a white beam
    }
    return Description("TOMCAT", path.stem, views, facts, step, first or 0, leading=(darks, flats))


def _esrf(path: Path) -> Description:
    header = Header(path)
    views, pixel = header.count("TOMO_N"), header.stated("PixelSize")
    facts = {
        "pixel_size": (pixel / 1e3, pixel / 1e3) if pixel else None,
        "energy": header.stated("Energy"),
        "propagation_distance": header.stated("Distance"),
    }
    return Description("ESRF EDF", path.stem, views, facts, header.number("ScanRange") / views)


def vendor_of(path: Path) -> Callable[[Path], Description] | None:
    """The reader of this file, if it is a scanner's header."""
    name = path.name.lower()
    if not name.endswith((".pca", ".log", ".info", ".txt")) or not path.is_file():
        return None
    if name.endswith(".pca"):
        return _phoenix
    if re.search(r"(acquisition|data(set)?)[ _]settings[ _]xre|scan[ _]settings\.txt", name):
        return _tescan
    text = _plain(decode(head_of(path)))
    signs = {
        "objecttosource(mm)": _skyscan,
        "scanner=skyscan": _skyscan,
        "numberofdarks": _tomcat,
        "tomo_n=": _esrf,
    }
    return next((reader for sign, reader in signs.items() if sign in text), None)


def _plain(text: str) -> str:
    return re.sub(r"[ \t]", "", text).lower()
