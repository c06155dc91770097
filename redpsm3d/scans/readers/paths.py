"""Patterns of paths, and their natural order."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from itertools import takewhile
from pathlib import Path
from string import digits
from typing import Any, TypeVar

T = TypeVar("T")
_DECIMAL = re.compile(r"(?<![\d.])(\d{1,18}(?:\.\d{1,18})?)(?!\.?\d)")


def natural(name: object) -> list[Any]:
    """A key by which ``run_2`` comes before ``run_10``."""
    return [
        int(piece) if k % 2 else piece.lower() for k, piece in enumerate(re.split(r"(\d{1,18})", str(name)))
    ]


def in_order(names: Iterable[T]) -> list[T]:
    """In natural order, and ``0.25kN`` before ``0.5kN``, unless a name such as ``1.10`` shows that both count."""
    names = sorted(names, key=natural)
    pieces = [_DECIMAL.split(str(name)) for name in names]
    columns = list(zip(*(own[1::2] for own in pieces), strict=False))
    numbers = [number for column in columns if len(set(column)) > 1 for number in column]
    if len({tuple(own[::2]) for own in pieces}) > 1 or any(re.search(r"\.\d+0$", n) for n in numbers):
        return names
    return sorted(names, key=lambda name: [float(number) for number in _DECIMAL.findall(str(name))])


def split_entry(name: str) -> tuple[Path, str]:
    """The file and what follows ``::``."""
    file, inside = name, ""
    if "::" in name and not os.path.exists(os.path.expanduser(name)):
        file, _, inside = name.rpartition("::")
    return Path(file).expanduser(), inside.strip("/")


def matches(pattern: Path) -> list[Path]:
    """A folder's name may hold brackets, so the part of the pattern that exists is taken literally."""
    if pattern.exists():
        return [pattern]
    base = next(parent for parent in pattern.parents if parent.exists()) if pattern.parents else Path()
    names = glob.glob(str(pattern.relative_to(base)), root_dir=base, recursive=True)
    return in_order(base / name for name in names)


def shared_start(names: Sequence[str]) -> str:
    return "".join(same[0] for same in takewhile(lambda s: len(set(s)) == 1, zip(*names, strict=False)))


def pattern_for(paths: Sequence[Path]) -> str:
    """One that matches them all, to suggest."""
    steps = []
    for names in zip(*(path.parts for path in paths), strict=False):
        start = shared_start(names).rstrip(digits)
        steps.append(names[0] if len(set(names)) == 1 else f"{start}*{Path(names[0]).suffix}")
    return str(Path(*steps))
