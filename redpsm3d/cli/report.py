"""Write one self-contained HTML page with slices, a comparison with FBP/FDK, and the quality of the fit."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="the result's folder or URL")
    parser.add_argument("path", metavar="OUT.html", nargs="?", help="(default: beside RESULT, with its name)")
    parser.add_argument("--scan", metavar="SCAN", help="where the scan is, if not where the result says")
    parser.add_argument(
        "--at", metavar="Z,Y,X", help="the voxel where the slices cross (default: the middle)"
    )


def run(arguments: argparse.Namespace) -> None:
    from ..results.report.report import report

    print(f"Wrote {report(arguments.result, arguments.path, scan=arguments.scan, at=arguments.at)}")
