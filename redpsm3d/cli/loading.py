"""The loading options that every command with a SCAN shares."""

import argparse
import os
import re
from typing import TYPE_CHECKING, Any

from ..scans.readers import steps

if TYPE_CHECKING:
    from ..scans.readers.loading import LoadedScan

_FILES = ("angles", "times", "flats", "darks", "geometry")
LOADING_OPTIONS = {
    "angles": ("FILE|RANGE", "a file, or degrees as 0:180 or 0:360:inclusive"),
    "angle_rows": ("A:B", "the rows of the angle list that belong to the projections, from 0, B left out"),
    "angle_unit": ("{degrees,radians}", "where a file states no unit, or the wrong one"),
    "times": ("FILE", "one time for each projection (default: the scan's time stamps, or the view's number)"),
    "flats": ("PATH", "a file, a folder or a quoted pattern (default: found by name)"),
    "darks": ("PATH", "likewise"),
    "values": ("{auto,counts,line-integrals}", "what the frames hold"),
    "pixel_size": ("MM", "of the detector, before binning"),
    "source_to_axis": ("MM", "for a cone beam"),
    "source_to_detector": ("MM", "for a cone beam"),
    "center": ("COLUMN|auto", "the axis, from 0 before binning (default: a stored geometry's, or else auto)"),
    "axis": ("{auto,vertical,horizontal}", "how the axis lies in the stored frames"),
    "lean": ("DEGREES", "of the axis towards the source, as in laminography"),
    **{name: (option.metavar, option.about) for name, option in steps.OPTIONS.items()},
    "pad": ("FRACTION|auto", "widen the volume on each side, for a sample wider than the detector"),
    "bin": ("N", "average N x N pixels, for a quick look"),
    "rows": ("A:B", "use only these detector rows, from 0, B left out"),
    "views": ("A:B[:STEP]", "use only these projections"),
    "geometry": ("FILE", "a text file of these options, one 'name = value' a line"),
}


def add_loading_arguments(parser: argparse.ArgumentParser) -> None:
    # Before Python 3.14, argparse takes the value in "--angles -90:90" for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    group = parser.add_argument_group("loading the scan")
    for name, (metavar, about) in LOADING_OPTIONS.items():
        group.add_argument("--" + name.replace("_", "-"), metavar=metavar, help=about)


def add_scan_argument(parser: argparse.ArgumentParser) -> None:
    about = "the scan's file, folder or URL; or the parts of a series, as several or as a quoted pattern"
    parser.add_argument("scan", metavar="SCAN", nargs="+", help=about)


def load(arguments: argparse.Namespace, **instead: Any) -> "LoadedScan":
    """Open ``arguments.scan``. The result has ``.scan``, ``.facts`` and ``.assumptions``."""
    from ..scans.readers.loading import read_scan

    return read_scan(
        arguments.scan if len(arguments.scan) > 1 else arguments.scan[0],
        **{name: getattr(arguments, name) for name in LOADING_OPTIONS} | instead,
    )


def source_of(arguments: argparse.Namespace) -> dict[str, Any]:
    """What a result records so that ``report`` can load the same scan again."""
    given = {name: value for name in LOADING_OPTIONS if (value := getattr(arguments, name)) is not None}

    def anchored(text: str) -> str:
        is_path = os.path.exists(text) or ("://" not in text and re.search(r"[*?[]|::", text))
        return os.path.abspath(os.path.expanduser(text)) if is_path else text

    files = {name: anchored(given[name]) for name in _FILES if isinstance(given.get(name), str)}
    reference = {"reference": anchored(arguments.reference)} if isinstance(arguments.reference, str) else {}
    paths = [anchored(name) for name in arguments.scan]
    return {"path": paths if len(paths) > 1 else paths[0], "options": given | files} | reference
