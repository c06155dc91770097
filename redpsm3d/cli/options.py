"""The solver's options as flags."""

import argparse
from dataclasses import fields

from ..options import Options


def add_solver_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reconstruction")
    for option in fields(Options):
        kind, about = option.metadata["kind"], option.metadata["about"]
        group.add_argument(
            "--" + option.name.replace("_", "-"),
            type=number if kind in (int, float) else str,
            choices=kind if isinstance(kind, tuple) else None,
            metavar={int: "N", float: "X"}.get(kind),
            help=about if option.default is None else f"{about} (default: {option.default})",
        )


def number(text: str) -> int | float | str:
    """Other text passes through: ``Options`` accepts ``auto`` and explains the rest."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def solver_options(arguments: argparse.Namespace) -> Options:
    return Options(**{option.name: getattr(arguments, option.name) for option in fields(Options)})
