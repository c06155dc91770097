"""Write a result as OME-Zarr, as TIFF for Fiji, as VTKHDF for ParaView, or as a movie of a slice."""

import argparse
import re
from collections.abc import Callable


def count_or_word(text: str) -> int | str:
    """Other text passes through: ``export`` accepts ``resolved`` and explains the rest."""
    try:
        return int(text)
    except ValueError:
        return text


_OPTIONS: dict[str, tuple[Callable[[str], object], str, str]] = {
    "format": (
        str,
        "NAME",
        "ome-zarr, tiff, tiff-folders, vtkhdf, gif, webp, apng or mp4 (default: from the extension)",
    ),
    "times": (str, "A,B,C|A:B", "these times, or the measured ones from A to B (default: all)"),
    "frames": (
        count_or_word,
        "N|resolved|steps",
        "this many evenly spaced times instead, as many as the time resolution supports, or one for each load step "
        "(a movie's default: up to 200)",
    ),
    "region": (str, "Z,Y,X", "in voxels, such as 40,:,100:200; a movie shows its middle slice"),
    "quantity": (
        str,
        "NAME",
        "value (the default), displacement, strain, change_time, uncertainty, residual, with_residual, "
        "registered, match, or real, imaginary or phase",
    ),
    "scan": (
        str,
        "SCAN",
        "for change_time, uncertainty and residual: where the scan is, if not where the result says. "
        "For displacement and strain in 3D: restore small motion from it",
    ),
    "mesh": (int, "N", "voxels between the nodes that register the frames (default: 4, or 5 in 3D)"),
    "time_unit": (str, "UNIT", "what the scan's times are in: millisecond, second, minute or hour"),
    "fps": (float, "X", "a movie's frames a second (default: 20)"),
    "limits": (
        str,
        "LOW:HIGH",
        "a movie's black and white, or the range of uint8 and uint16 (default: from the data)",
    ),
    "dtype": (str, "NAME", "float32 (the default), or uint16 or uint8 with the scale in the metadata"),
    "memory": (str, "SIZE", "the budget, such as 4GiB (default: from what is available)"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Before Python 3.14, argparse takes the value in "--limits -1:1" for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument("result", metavar="RESULT", help="the result's folder or URL")
    parser.add_argument(
        "path", metavar="OUT", help="a new .ome.zarr, .tif, .vtkhdf, .gif, .webp, .apng or .mp4"
    )
    for name, (kind, metavar, about) in _OPTIONS.items():
        parser.add_argument("--" + name.replace("_", "-"), type=kind, metavar=metavar, help=about)
    parser.add_argument("--compress", action="store_true", help="pack an OME-Zarr more tightly, without loss")


def run(arguments: argparse.Namespace) -> None:
    from ..results.export.export import export

    given = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    print(f"Wrote {export(arguments.result, arguments.path, compress=arguments.compress, **given)}")
