"""What a step of preparation declares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..preparation.frames import Frames

MOST_TILT = 15.0  # degrees


@dataclass(frozen=True)
class Option:
    """One of some ``words``; or a number that ``is_valid``, or if it ``is_list`` several."""

    metavar: str
    about: str
    words: tuple[str, ...] = ()
    default: str | None = None
    is_valid: Callable[[float], bool] | None = None
    rule: str = ""
    """Completes "--name ..., not 5" for a number that is not valid."""
    is_list: bool = False


def switch(about: str) -> Option:
    return Option("{auto,on,off}", about, ("auto", "on", "off"), "auto")


def positive(metavar: str, about: str) -> Option:
    return Option(metavar, about, is_valid=lambda number: number > 0, rule="must be positive")


@dataclass(frozen=True)
class Step:
    """What a module's ``plan(context)`` gives, unless the scan does not need it."""

    apply: Callable[["Frames", range], "Frames"]
    """From the frames so far, and the rows that will be read of the answer, to that. It may be the same frames."""
    halo: int = 0
    """The rows that it reads on each side of those."""
