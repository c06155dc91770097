"""The result format, described in docs/formats.md. Only the root's header says what is complete."""

from dataclasses import asdict, dataclass, field
from typing import Any

from ..errors import InputError
from .arrays import read_header, write_header
from .older_formats import upgraded
from .stores import Store

FORMAT_VERSION = 4
CONFIG = "config.toml"


@dataclass(frozen=True)
class Record:
    """The header of a result. Each stage of a job fills in more of it."""

    options: dict[str, Any]
    """What was asked for, as far as it changes the answer."""
    geometry: dict[str, Any] | None = None
    source: dict[str, Any] | None = None
    """The scan's path and loading options, where it came from a file."""
    digest: str | None = None
    """Of the projections and their weights."""
    survey: dict[str, Any] | None = None
    """What reading the whole scan showed."""
    calibration: dict[str, Any] | None = None
    """What was found of the instrument."""
    constants: dict[str, Any] | None = None
    """The tuned ones that the settings were chosen with."""
    settings: dict[str, Any] | None = None
    """What was used: the options, with those left open chosen from the data."""
    selection: list[dict[str, Any]] = field(default_factory=list)
    """The trials behind that choice."""
    generation: str | None = None
    """The group that holds the last complete iteration."""
    iteration: int = 0
    iterations: int = 0
    """How many were asked for."""
    finished: bool = False
    history: list[dict[str, float]] = field(default_factory=list)
    has_phases: bool = False
    """Whether the table ``phases`` is stored. A job that began in version 1 has them from its times alone."""
    slabs: dict[str, Any] | None = None
    """While slabs are being finished: their ``generation`` and ``iterations``, and the ``slices`` that are done."""

    verdict: str | None = None
    """Of the finished job."""

    @property
    def finished_slices(self) -> int | None:
        """Of ``generation``, if it does not have all yet."""
        partial = self.slabs is not None and self.slabs["generation"] == self.generation
        return self.slabs["slices"] if self.slabs and partial else None

    def commit(self, store: Store) -> "Record":
        write_header(store, "result", FORMAT_VERSION, asdict(self))
        return self

    @classmethod
    def read(cls, store: Store) -> "Record":
        header = upgraded(read_header(store, "result", FORMAT_VERSION))
        try:
            return cls(**{name: header[name] for name in cls.__dataclass_fields__})
        except KeyError as error:
            raise InputError(
                f"The header of {store} is damaged: it has no {error}. Restore it from a copy."
            ) from None
