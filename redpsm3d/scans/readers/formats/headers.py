"""A scanner's text header, and what it states about the images beside it."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ....errors import InputError
from ..raw_scan import MAX_FRAMES
from ..text_files.text import entry_number, read_entries, read_text, to_number


def _plain_key(key: str) -> str:
    return re.sub(r"\s+", "", key).lower().replace("μ", "u")


class Header:
    """Entries by name, whatever their case and spacing. Where a name is in several sections, the preferred one's."""

    def __init__(self, path: Path, preferred: str = "", only: bool = False) -> None:
        self.path = path
        self._entries: dict[str, dict[str, list[str]]] = {}
        entries = read_entries(path, read_text(path), strict=only)
        for section, key, value in sorted(entries, key=lambda entry: entry[0] != preferred):
            if section == preferred or not only:
                for name in (key, f"{section}/{key}"):
                    self._entries.setdefault(_plain_key(name), {}).setdefault(section, []).append(value)

    def text(self, key: str) -> str:
        """``key`` may also be ``section/key``."""
        values = next(iter(self._entries.get(_plain_key(key), {}).values()), [""])
        if len(set(values)) > 1:
            raise InputError(f"{self.path} gives {key} more than once: {values[:4]}. Keep the right one.")
        return values[0]

    def stated(self, *keys: str) -> float | None:
        """The first of these that has a value. A unit after it is passed over."""
        for key in keys:
            if text := self.text(key):
                return entry_number(self.path, key, re.sub(r"(?<=\d) *(mm|deg|°)$", "", text))
        return None

    def number(self, *keys: str) -> float:
        if (value := self.stated(*keys)) is None:
            raise InputError(f"{self.path} has no {keys[0]}. It may be cut short; add that line.")
        return value

    def positive(self, *keys: str) -> float:
        if (value := self.number(*keys)) <= 0:
            raise InputError(f"{self.path}: {keys[0]} is {value:g}, but must be positive.")
        return value

    def count(self, *keys: str, least: int = 1) -> int:
        """Of frames or pixels. With a ``least`` of 0 it may be left out."""
        value = self.number(*keys) if least else self.stated(*keys) or 0
        if value % 1 or not least <= value <= MAX_FRAMES:
            raise InputError(
                f"{self.path}: {keys[0]} is {value:g}, but must be a whole number. "
                f"The limits are {least} and {MAX_FRAMES}."
            )
        return int(value)

    def unusual(self, usual: dict[str, Any]) -> list[str]:
        """The entries that have another value than these."""
        found = {key: self.text(key) for key in usual}
        return [
            f"{key}={text[:20]}"
            for key, text in found.items()
            if text and usual[key] not in (to_number(text), text.lower())
        ]

    def tilt(self, key: str) -> tuple[float, str] | None:
        degrees = self.stated(key)
        return (degrees, f"{key} in {self.path}") if degrees else None


@dataclass(frozen=True)
class Description:
    format: str
    prefix: str
    """Of the projections' names, before their number."""
    views: int
    facts: dict[str, Any]
    """Fields of the ``RawScan``."""
    step: float | None
    """In degrees."""
    first_angle: float = 0.0
    shape: tuple[float | None, float | None] = (None, None)
    log: Path | None = None
    """A table of the angles, if it exists."""
    unused: list[str] = field(default_factory=list)
    leading: tuple[int, int] = (0, 0)
    """The darks and flats that one numbered series begins with."""
