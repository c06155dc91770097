"""The ``redpsm3d`` command.

Each subcommand is a module here with ``add_arguments(parser)`` and ``run(arguments)``. Its docstring is its
help, and it imports nothing heavy until ``run``.

It may import every other layer.
"""

import argparse
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from .._version import __version__
from ..errors import InputError

COMMANDS = (
    *("demo", "inspect", "preview", "reconstruct", "report", "view", "measure", "export"),
    *("simulate", "train", "compare", "check"),
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="redpsm3d", description="Tomography of things that move.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"redpsm3d {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f".{name}", __name__)
        about = module.__doc__ or ""
        subparser = subparsers.add_parser(
            name, help=about.splitlines()[0], description=about, allow_abbrev=False
        )
        module.add_arguments(subparser)
        subparser.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0 when done, 2 for bad input and 1 for anything else."""
    arguments = build_parser().parse_args(argv)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's stop acts as Ctrl-C
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments.run(arguments)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 1
    except KeyboardInterrupt as error:
        print("Stopped.", *getattr(error, "__notes__", ()), file=sys.stderr)
        return 1
    return 0
