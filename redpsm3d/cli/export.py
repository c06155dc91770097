"""Write a result as OME-Zarr, as a TIFF hyperstack for Fiji, or as a movie of a slice."""

import argparse
import re

_OPTIONS = {
    "format": (str, "NAME", "ome-zarr, tiff, gif, webp, apng or mp4 (default: from the extension)"),
    "times": (str, "A,B,C|A:B", "these times, or the measured ones from A to B (default: all)"),
    "frames": (int, "N", "this many evenly spaced times instead (a movie's default: up to 200)"),
    "region": (str, "Z,Y,X", "in voxels, such as 40,:,100:200; a movie shows its middle slice"),
    "quantity": (str, "NAME", "value (the default), displacement, or real, imaginary or phase"),
    "time_unit": (str, "UNIT", "what the scan's times are in: millisecond, second, minute or hour"),
    "fps": (float, "X", "a movie's frames a second (default: 20)"),
    "limits": (str, "LOW:HIGH", "the values that a movie shows as black and white (default: from the data)"),
    "memory": (str, "SIZE", "the budget, such as 4GiB (default: from what is available)"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Before Python 3.14, argparse takes the value in "--limits -1:1" for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument("result", metavar="RESULT", help="the result's folder or URL")
    parser.add_argument("path", metavar="OUT", help="a new .ome.zarr, .tif, .gif, .webp, .apng or .mp4")
    for name, (kind, metavar, about) in _OPTIONS.items():
        parser.add_argument("--" + name.replace("_", "-"), type=kind, metavar=metavar, help=about)


def run(arguments: argparse.Namespace) -> None:
    from ..results.export.export import export

    given = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    print(f"Wrote {export(arguments.result, arguments.path, **given)}")
