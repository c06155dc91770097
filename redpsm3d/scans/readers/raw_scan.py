"""What a reader finds in a scanner's files, and the limits that it must keep to."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...checks import MAX_EDGE
from ...errors import InputError, InputWarning
from ...geometry.geometry import Geometry
from ..preparation.frames import Exposures, Frames

MAX_FRAMES = 1_000_000
MAX_FRAME_PIXELS = 1 << 27


class Notes(list[str]):
    """The assumptions made, one sentence each."""

    warned: frozenset[str] = frozenset()

    def warn(self, message: str) -> None:
        self.append(message)
        self.warned |= {message}
        warnings.warn(message, InputWarning, stacklevel=2)


@dataclass(frozen=True, eq=False)
class Angles:
    """Angles as they were written, before their unit and their number are checked."""

    values: NDArray[np.float64]
    source: str
    unit: str | None = None
    times: NDArray[np.float64] | None = None
    """If the same table has them."""


@dataclass(frozen=True, eq=False)
class RawScan:
    """A scan as it is stored. What the files do not say is None."""

    name: str
    format: str
    frames: Frames
    angles: Angles | None = None
    times: NDArray[np.float64] | None = None
    flats: list[Exposures] = field(default_factory=list)
    darks: list[Exposures] = field(default_factory=list)
    white_level: float | None = None
    values: str = "auto"
    pixel_size: tuple[float, float] | None = None
    source_to_axis: float | None = None
    source_to_detector: float | None = None
    center: float | None = None
    """A stated axis, used if the data do not show one."""
    sense_known: bool = True
    """False if the format leaves open which way the sample turned."""
    geometry: Geometry | None = None
    """For formats that store a whole geometry."""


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
    return InputError(f"{name} is truncated or damaged ({cause}). Copy it again from its source.")
