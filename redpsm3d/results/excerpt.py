"""The times, the region and the quantity that an export holds."""

import numbers
import os
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from .._version import __version__
from ..errors import InputError
from ..model.motion.strain import COMPONENTS
from ..runtime.budget import PROCESS_BYTES
from ..scans.scan import Scan
from ..storage.tiling import Region, corner_of, shape_of, shifted
from .result import Result, open_result

if TYPE_CHECKING:
    from .measures.phases import Phases

FORMAT_VERSION = 3
"""The newest. An export states the oldest version that describes it."""

MAX_FRAMES = 1_000_000
_PARTS = {"real": np.real, "imaginary": np.imag, "phase": np.angle}
FROM_VIEWS = ("uncertainty", "residual", "with_residual")
MATCHED = ("registered", "match")
QUANTITIES = ("value", "displacement", "strain", "change_time", *FROM_VIEWS, *MATCHED, *_PARTS)
_UNITS = {"displacement": "mm", "phase": "radian", "strain": "1", "match": "1", "labels": "1"}
_JITTER = 0.05  # of a step: how far a time may lie from an even grid
_KNOT_JITTER = 0.15  # the outer knots of a steady scan are known to one view only


def as_result(result: Result | str | os.PathLike[str]) -> Result:
    if not isinstance(result, Result | str | os.PathLike):
        raise InputError(f"result must be a redpsm3d.Result or its path, not {type(result).__name__}.")
    return result if isinstance(result, Result) else open_result(result)


def shown(values: NDArray[Any]) -> NDArray[Any]:
    """Real values as they are, and the magnitude of complex ones."""
    return np.abs(values) if np.iscomplexobj(values) else values


def choose_times(measured: Doubles, times: Any, frames: int | None = None) -> Doubles:
    """``times`` is numbers, ``"A,B,C"`` or a range ``"A:B"``. ``frames`` evenly cover their span."""
    first, last = measured[0], measured[-1]
    is_range = times is None or (isinstance(times, str) and ":" in times)
    try:
        if is_range:
            start, stop = (times or ":").split(":")
            chosen = np.array([float(start or first), float(stop or last)])
        else:
            chosen = np.atleast_1d(np.array(times.split(",") if isinstance(times, str) else times, float))
    except (ValueError, TypeError):
        chosen = np.empty(0)
    if chosen.ndim != 1 or not len(chosen):
        raise InputError(f"times must be numbers such as 0,2.5,4 or a range such as 1:3, not {times!r}.")
    slack = 1e-6 * (last - first)
    if not (inside := (first - slack <= chosen) & (chosen <= last + slack)).all():
        raise InputError(
            f"The time {chosen[~inside][0]:.10g} is outside the result. Choose times from {first:.10g} to "
            f"{last:.10g}."
        )
    if frames is not None:
        if not isinstance(frames, numbers.Integral) or not 1 <= frames <= MAX_FRAMES:
            raise InputError(
                f"frames must be a whole number from 1 to {MAX_FRAMES}, 'resolved' or 'steps', not {frames!r}."
            )
        return np.linspace(chosen.min(), chosen.max(), frames)
    if is_range:
        chosen = measured[(chosen[0] - slack <= measured) & (measured <= chosen[1] + slack)]
        if not len(chosen):
            raise InputError(f"No measured time lies in {times}. Widen the range, or give frames as well.")
    return chosen


def resolved_among(result: Result, times: Any) -> Doubles:
    """The ``resolved_times`` within the span of ``times``, or the middle of the span if it holds none."""
    (first, last), resolved = choose_times(result.times, times, 2), result._movie.resolved_times
    chosen = resolved[(first <= resolved) & (resolved <= last)]
    if len(chosen) < 2:
        return chosen if len(chosen) else np.array([(first + last) / 2])
    even, step = np.linspace(chosen[0], chosen[-1], len(chosen), retstep=True)
    return even if np.abs(chosen - even).max() <= _KNOT_JITTER * step else chosen


def steps_among(result: Result, times: Any) -> Doubles:
    """The middle of each load step, within the span of ``times``."""
    (first, last), steps = choose_times(result.times, times, 2), result._movie.steps
    if len(steps) == 1:
        raise InputError(
            "This result has no load steps. They need a local basis, and a pause or a jump between them: "
            "reconstruct with --basis local, and with --steps N if none is found."
        )
    chosen = steps[(first <= steps[:, 1]) & (steps[:, 0] <= last)].mean(axis=1)
    return chosen if len(chosen) else np.array([(first + last) / 2])


@dataclass(frozen=True, eq=False)
class Excerpt:
    result: Result
    times: Doubles
    box: Region
    quantity: str
    time_unit: str | None
    change_times: Any = None
    """For that quantity: an array over ``box``, less ``time_origin``."""
    scan: Scan | None = None
    """For the quantities that use the projections, if those are at hand."""
    mesh: int | None = None
    phases: "Phases | None" = None
    """For the quantity ``labels``."""

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.box)

    @property
    def channels(self) -> int:
        return {"displacement": 3, "strain": 6}.get(self.quantity, 1)

    @property
    def can_be_averaged(self) -> bool:
        """A mean across the wrap of a phase at ±π would be wrong, and so would one of two events' times."""
        return self.quantity not in ("phase", "change_time", "labels")

    @cached_property
    def reading_bytes(self) -> int:
        """What ``read`` takes beside its answer."""
        rendering = self.result._movie.rendering_bytes
        if self.quantity in (*FROM_VIEWS, "change_time"):
            from .measures.slabs import least_bytes, usual_bytes

            need = least_bytes if self.quantity == "change_time" else usual_bytes
            return need(self.result._residuals(self.result._movie, self.scan), self.box)
        if self.quantity in MATCHED or (self.channels > 1 and self.result._is_registered):
            from .measures.tracking import TRACKING_BYTES

            views = self.scan and self.result._residuals(self.result._movie, self.scan).bytes_for(self.box)
            return rendering + TRACKING_BYTES + (views or 0)
        return rendering * (2 if self.quantity == "strain" else 1)

    @property
    def time_origin(self) -> float:
        """What times of change are counted from: 0, unless float32 could not then tell the views apart."""
        times = self.result.times
        coarse = np.spacing(np.float32(np.abs(times).max())) > 0.1 * np.ptp(times) / len(times) > 0
        return float(times[0]) if coarse else 0.0

    @property
    def size(self) -> int:
        """The number of values."""
        return len(self.times) * self.channels * int(np.prod(self.shape, dtype=object))

    @property
    def time_step(self) -> float | None:
        """None if the times do not rise evenly."""
        if len(self.times) == 1:
            return 1.0
        even, step = np.linspace(self.times[0], self.times[-1], len(self.times), retstep=True)
        return float(step) if step > 0 and np.abs(self.times - even).max() <= _JITTER * step else None

    @property
    def origin(self) -> list[float]:
        """The centre of the first voxel, in mm from the centre of the scan's volume."""
        geometry, box = self.result._scanned, shifted(self.box, corner_of(self.result._box))
        return [
            (part.start - (size - 1) / 2) * voxel
            for part, size, voxel in zip(box, geometry.volume_shape, geometry.voxel_size, strict=True)
        ]

    def describe(self) -> dict[str, Any]:
        """What the file's own format has no place for."""
        header = {
            "format": "export",
            "format_version": 1,
            "software_version": __version__,
            "quantity": self.quantity,
            "unit": _UNITS.get(self.quantity, "1/mm"),
            "region": [[part.start, part.stop] for part in self.box],
            "finished": self.result.finished,
            "settings": self.result.settings,
            "time_unit": self.time_unit,
            "times": self.times.tolist(),
        }
        if self.mesh:
            header |= {"mesh": int(self.mesh)}
        if self.quantity == "strain":
            header |= {"format_version": 2, "components": list(COMPONENTS)}
        if self.quantity in (*FROM_VIEWS, *MATCHED):
            header |= {"format_version": 3}
        if self.phases:
            header |= {"format_version": 3, "thresholds": self.phases.thresholds.tolist()}
        if self.quantity == "change_time":
            header |= {
                "format_version": 2,
                "unit": self.time_unit or "a.u.",
                "time_origin": self.time_origin,
                "timed_by": "projections" if self.scan else "frames",
            }
        return header

    def read(self, frame: int, piece: Region) -> NDArray[np.float32]:
        """``(channel, z, y, x)`` for a piece counted from the excerpt's corner."""
        if self.quantity == "change_time":
            return self.change_times[piece][None]
        region = shifted(piece, corner_of(self.box))
        if self.phases:
            return self.phases.labels(self.times[frame], region)[None]
        if self.quantity == "displacement":
            return self.result._displacement(self.times[frame], region, self.mesh, self.scan)
        if self.quantity == "strain":
            return self.result._render(
                partial(self.result._strain, mesh=self.mesh, scan=self.scan), self.times[frame], region
            )
        if self.quantity in MATCHED:
            return self.result._matched(self.quantity, self.times[frame], region, self.mesh)[None]
        if self.quantity in FROM_VIEWS:
            time, memory = self.times[frame], PROCESS_BYTES + self.reading_bytes
            errors, residual = self.result._from_views(time, region, self.scan, memory)[:, None]
            if self.quantity == "with_residual":
                return residual + self.result.frame(time, region)
            return residual if self.quantity == "residual" else errors
        part: Any = _PARTS.get(self.quantity, shown)
        return part(self.result.frame(self.times[frame], region))[None]
