"""What a reader finds in a scanner's files, and the limits that it must keep to."""

import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from ...checks import MAX_EDGE
from ...errors import InputError, InputWarning
from ...geometry.geometry import Geometry
from ..preparation.frames import Exposures, Frames, Indices, Subset
from .foreign import foreign_format

MAX_FRAMES = 1_000_000
MAX_FRAME_PIXELS = 1 << 27


class Notes(list[str]):
    """The assumptions made, one sentence each."""

    def __init__(self, silent: bool = False) -> None:
        """Silent notes only collect their warnings."""
        super().__init__()
        self.silent, self.warned, self.doubts = silent, frozenset[str](), list[str]()

    def warn(self, message: str) -> None:
        self.append(message)
        self.warned |= {message}
        if not self.silent:
            warnings.warn(message, InputWarning, stacklevel=2)

    def doubt(self, message: str) -> None:
        """Warn of a flaw that stays in the scan. A result's verdict repeats it."""
        self.doubts.append(message)
        self.warn(message)

    def unused(self, name: object, settings: list[str]) -> None:
        if settings:
            self.warn(f"{name} sets {', '.join(settings)}, which redpsm3d does not apply.")


@dataclass(frozen=True, eq=False)
class Times:
    """One time for each view, and where they are written."""

    values: Doubles
    source: str
    origin: float | None = None
    """What the clock read when ``values`` was 0, by which the parts of a series are placed."""

    @property
    def rises(self) -> bool:
        """Whether they are finite, never go back, and are not all the same."""
        steps = np.diff(self.values)
        return bool(np.isfinite(self.values).all() and (steps >= 0).all() and steps.any())


@dataclass(frozen=True, eq=False)
class Motor:
    """Something that moves the sample's image over the detector, with one position for each view."""

    name: str
    values: Doubles
    ways: tuple[tuple[int, int], ...]
    """The steps in (row, column) that a unit may stand for, the usual one first. The data choose."""
    moves_sample: bool = False
    """Then the values are mm. Otherwise the detector moves, by pixels."""
    documented: bool = False
    """Whether the first way holds where the data cannot tell."""


@dataclass(frozen=True, eq=False)
class Angles:
    """Angles as they were written, before their unit and their number are checked."""

    values: Doubles
    source: str
    unit: str | None = None
    times: Times | None = None
    motors: tuple[Motor, ...] = ()
    """Like the times, from other columns of the same table."""


@dataclass(frozen=True, eq=False)
class Readings:
    """What written angles may mean, the likeliest first: radians for each view, and a remark."""

    source: str
    choices: list[tuple[Doubles, str]]
    doubt: str = ""
    """The warning to give unless the data confirm a choice."""


@dataclass(frozen=True, eq=False)
class RawScan:
    """A scan as it is stored. What the files do not say is None. Lengths are in mm."""

    name: str
    format: str
    frames: Frames
    angles: Angles | None = None
    times: Times | None = None
    flats: list[Exposures] = field(default_factory=list)
    darks: list[Exposures] = field(default_factory=list)
    white_level: float | None = None
    values: str = "auto"
    pixel_size: tuple[float, float] | None = None
    source_to_axis: float | None = None
    source_to_detector: float | None = None
    center: float | None = None
    """A stated axis, used if the data do not show one."""
    other_center: float | None = None
    """What that would mean to writers that count from elsewhere."""
    stage_height: float | None = None
    level_row: float | None = None
    """The row that a cone beam's level rays meet."""
    center_setting: str = ""
    level_setting: str = ""
    """The names of those two, where the format leaves open what they count from."""
    tilt: tuple[float, str] | None = None
    """A stated lean of the axis: degrees in either sense, and the setting's name."""
    flipped: tuple[bool, bool] = (False, False)
    """Whether rows, and columns, are stored in reverse."""
    motors: tuple[Motor, ...] = ()
    sense_known: bool = True
    """False if the format leaves open which way the sample turned."""
    geometry: Geometry | None = None
    """For formats that store a whole geometry."""
    exposures: Doubles | None = None
    """Of each view, in the unit of ``Exposures.duration``."""
    counter: Indices | None = None
    """Each view's number from 0, if frames were dropped."""
    period: tuple[float, float | None] | None = None
    """The clock's readings at the scan's start and end."""
    energy: float | None = None
    """In keV."""
    propagation_distance: float | None = None
    tomograms: tuple[int, ...] = ()
    """The lengths of the runs of views that may each be one rotation."""
    repeats_angles: bool = False
    """Whether they very likely are."""
    parts: tuple["RawScan", ...] = ()
    """Those of a series, with their own flats and darks."""
    readings: Readings | None = None
    weights: Frames | None = None
    """As in a ``Scan``."""


def counter_of(numbers: NDArray[Any], keep: NDArray[np.bool_] | None = None) -> Indices | None:
    """From the running numbers of the stored frames, of which ``keep`` marks the projections. None without gaps."""
    steps = np.diff(np.asarray(numbers, np.float64))
    if keep is not None:  # nothing was dropped where flats come between
        steps = np.where(keep[:-1] & keep[1:], steps, 0)[np.flatnonzero(keep)[:-1]]
    if len(steps) < 2 or not np.isfinite(steps).all() or (usual := np.median(steps)) < 1:
        return None
    steps = np.where(steps > 0, steps / usual, 1)  # a counter may start again
    if (steps % 1).any() or (steps == 1).all() or steps.sum() > 2 * len(steps):
        return None
    return np.append(0, np.cumsum(steps)).astype(np.int64)


def by_tomogram(whole: Exposures, shape: tuple[int, ...], tomograms: tuple[int, ...]) -> list[Exposures]:
    """Flats or darks that were stored with this ``shape``: if ``(tomogram, frame, row, column)``, each has its own."""
    if len(shape) != 4 or shape[0] != len(tomograms):
        return [whole]
    places = np.cumsum(tomograms) - (0 if whole.position else np.array(tomograms))
    indices = np.arange(whole.frames.shape[0]).reshape(shape[:2])
    return [
        replace(whole, frames=Subset(whole.frames, own), position=place)
        for own, place in zip(indices, places.tolist(), strict=True)
    ]


def check_stack(name: object, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Refuse a ``(frame, row, column)`` stack that is empty, absurd or not numbers, before reading it."""
    count, rows, columns = (int(size) for size in shape)
    if dtype.kind not in "buifc":
        raise InputError(f"{name} holds {dtype} values, not numbers. Give the file with the projections.")
    if min(shape) < 1:
        raise InputError(f"{name} is empty: {count} frames of {rows} x {columns}. Was the scan aborted?")
    if count > MAX_FRAMES or max(rows, columns) > MAX_EDGE or rows * columns > MAX_FRAME_PIXELS:
        raise InputError(
            f"{name} claims {count} frames of {rows} x {columns} pixels. The limits are {MAX_FRAMES} frames, "
            f"{MAX_EDGE} pixels along an edge and {MAX_FRAME_PIXELS} in a frame. If the header is not "
            "damaged, split or crop the scan."
        )


def unreadable(name: object, cause: object) -> InputError:
    if isinstance(cause, FileNotFoundError):
        return InputError(f"{name} is missing. It must stay in place, and every worker must see that path.")
    if isinstance(name, Path) and (refusal := foreign_format(name, by_content=True)):
        return refusal
    return InputError(f"{name} is truncated or damaged ({cause}). Copy it again from its source.")
