"""The loading options, once they are checked."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import InputError


@dataclass(frozen=True, eq=False)
class Options:
    """As described under ``load_scan``."""

    angles: Any = None
    angle_rows: slice = field(default_factory=lambda: slice(None))
    angle_unit: str | None = None
    times: Any = None
    flats: Path | None = None
    darks: Path | None = None
    values: str = "auto"
    pixel_size: tuple[float, float] | None = None
    source_to_axis: float | None = None
    source_to_detector: float | None = None
    center: float | str | None = None
    axis: str = "auto"
    lean: float | None = None
    pad: float | str = "auto"
    bin: int = 1
    rows: slice = field(default_factory=lambda: slice(None))
    views: slice = field(default_factory=lambda: slice(None))
    of_steps: dict[str, Any] = field(default_factory=dict)
    """Those that the steps of preparation declare."""


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def select(part: slice, count: int, name: str, source: str) -> range:
    chosen = range(count)[part]
    if not chosen or any(end is not None and abs(end) > count for end in (part.start, part.stop)):
        written = ":".join("" if end is None else str(end) for end in (part.start, part.stop))
        raise InputError(
            f"{flag(name)} {written} is empty or out of range: {source} has {count} "
            f"{name.removeprefix('angle_')}. Choose within 0:{count}."
        )
    return chosen
