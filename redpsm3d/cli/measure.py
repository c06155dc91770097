"""Write a region's mean and the fractions of its phases against time, as CSV and as a plot."""

import argparse
import re
from pathlib import Path

from .export import count_or_word

_OPTIONS = {
    "region": (str, "Z,Y,X", "in voxels, such as 40,:,100:200"),
    "mask": (
        str,
        "VOLUME",
        "count only where this TIFF, .npy, Zarr or HDF5 is above 0; one slice serves for all",
    ),
    "thresholds": (str, "A,B", "between the phases, in 1/mm (default: found in the frames)"),
    "phases": (int, "N", "how many phases to find thresholds for (default: 2)"),
    "times": (
        str,
        "A,B,C|A:B",
        "these times, or those from A to B that the time resolution supports (default: all)",
    ),
    "frames": (count_or_word, "N|steps", "this many evenly spaced times instead, or one for each load step"),
    "labels": (str, "OUT", "also write each voxel's phase, as a new .tif or .ome.zarr"),
    "memory": (str, "SIZE", "the budget, such as 4GiB (default: from what is available)"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Before Python 3.14, argparse takes the value in "--thresholds -1,1" for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument("result", metavar="RESULT", help="the result's folder or URL")
    parser.add_argument("path", metavar="OUT.csv", help="a new file; the plot is OUT.png")
    for name, (kind, metavar, about) in _OPTIONS.items():
        parser.add_argument("--" + name, type=kind, metavar=metavar, help=about)  # type: ignore[arg-type]


def run(arguments: argparse.Namespace) -> None:
    from ..results.curves import measure

    columns = measure(
        arguments.result, arguments.path, **{name: getattr(arguments, name) for name in _OPTIONS}
    )
    cuts = (f"{values[0]:.4g}" for name, values in columns.items() if name.startswith("threshold"))
    written = filter(None, (arguments.path, str(Path(arguments.path).with_suffix(".png")), arguments.labels))
    print(f"Thresholds: {', '.join(cuts)} /mm\nWrote {', '.join(written)}")
