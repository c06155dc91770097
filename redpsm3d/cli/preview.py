"""Write one HTML page to check a scan by eye: its frames, its axis, a draft of one slice, and the job's forecast."""

import argparse
import os
import shlex
import subprocess
import warnings
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from ..errors import InputWarning
from ..options import Options
from .config import add_config_argument, apply_config
from .inspect import describe
from .loading import LOADING_OPTIONS, add_loading_arguments, add_scan_argument, load
from .options import add_solver_arguments, solver_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scan_argument(parser)
    parser.add_argument("path", metavar="OUT.html", help="only an earlier page of ours is ever replaced")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    add_config_argument(parser)
    add_solver_arguments(parser)
    add_loading_arguments(parser)


def _command(arguments: argparse.Namespace) -> str:
    """For the whole job, with the same flags."""
    paths = [*arguments.scan, str(Path(arguments.path).with_suffix(".zarr"))]
    words = ["redpsm3d", "reconstruct", *(f".{os.sep}" * path.startswith("-") + path for path in paths)]
    for name in ("config", *LOADING_OPTIONS, *(option.name for option in fields(Options))):
        if (value := getattr(arguments, name)) is not None:
            flag = "--" + name.replace("_", "-")
            words += [f"{flag}={value}"] if str(value).startswith("-") else [flag, str(value)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def run(arguments: argparse.Namespace) -> None:
    from ..job.preview.page import write_preview
    from ..results.report.pages import page_destination
    from ..runtime.progress import Reporter

    command, reporter, target = (
        _command(arguments),
        Reporter(not arguments.quiet),
        page_destination(arguments.path),
    )
    apply_config(arguments)
    options = replace(solver_options(arguments), reference=None)  # matching one would read the whole scan
    loaded = load(arguments, rings="off")  # in all rows they take long

    def load_rows(rows: range) -> Any:
        known = {"center": loaded.facts["center"] or arguments.center, "pad": 0}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # they have been given
            return load(arguments, rows=(min(rows), max(rows) + 1), **known)

    texts = {"name": Path(arguments.scan[0]).name, "facts": describe(loaded.facts), "command": command}
    plan = write_preview(target, loaded, load_rows, options, texts, reporter)
    print(f"Wrote {target}\nThe whole job: {command}")
    for label in filter(plan.__contains__, ("Time", "Memory", "Disk", "Refused")):
        print(f"{label:<12}{plan[label]}")
