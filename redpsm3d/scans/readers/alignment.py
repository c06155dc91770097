"""Applying the shifts and the lean that a scan's files or the options state, where the data bear them out."""

from dataclasses import dataclass, replace

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ...errors import InputError
from ...geometry.geometry import Geometry
from ..preparation.axis import find_axis
from ..preparation.flatfield import Calibrations
from ..preparation.frames import Frames, sampled_rows, with_halo
from ..preparation.rotation import Orbit, with_shifts
from ..preparation.shifts import LEAST_SHIFT, shift_sign
from ..preparation.straightening import Straightened
from ..preparation.survey import Plain, Survey
from .declared import MOST_TILT
from .raw_scan import Motor, Notes, RawScan

_BAND = 96  # adjacent rows that are read, where frames must be turned or moved up
_LEAST_LEAN = 0.25  # pixels, over the whole height


@dataclass(frozen=True, eq=False)
class Alignment:
    frames: Frames
    calibrations: Calibrations
    shifts: Doubles
    """``(2, view, 2)``: the rows and columns by which the detector's moves, and the sample's, displace the image."""
    tilt: float = 0.0

    def survey(self, rows: range) -> Survey:
        """Of some of these rows, as if nothing leaned or shifted."""
        (_, height, columns), shifts = self.frames.shape, self.shifts.sum(axis=0)
        if not self.tilt and not shifts.any():
            return Survey.of(self.frames, sampled_rows(rows, columns), self.calibrations)
        straight = Straightened(self.frames, self.tilt, shifts)
        rows = sampled_rows(_middle(rows) if straight.halo else rows, columns)
        plain = Plain.of(self.frames, with_halo(rows, straight.halo, height), self.calibrations)
        return Survey(replace(straight, frames=plain), rows)

    def shifted(self, geometry: Geometry) -> Geometry:
        for of_sample, shifts in enumerate(self.shifts):
            if shifts.any():
                geometry = with_shifts(geometry, shifts, bool(of_sample))
        return geometry


def _middle(rows: range) -> range:
    return rows[max(len(rows) - _BAND, 0) // 2 :][:_BAND]


def _way_of(motor: Motor, pixels: Doubles, alignment: Alignment, angles: Doubles) -> tuple[int, int] | None:
    """(0, 0) if the frames show that the image does not move."""
    _, height, columns = alignment.frames.shape
    signs = []
    for vertical in dict.fromkeys(bool(down) for down, _ in motor.ways):
        rows = _middle(range(height)) if vertical else sampled_rows(range(height), columns)
        survey = Survey.of(alignment.frames, rows, alignment.calibrations)
        signs.append(shift_sign(survey, pixels[:, int(not vertical)], angles, vertical))
        if sign := signs[-1]:
            return (sign, 0) if vertical else (0, sign)
    return (0, 0) if signs[0] == 0 else None


def settle_shifts(found: RawScan, calibrations: Calibrations, geometry: Geometry, notes: Notes) -> Alignment:
    alignment = Alignment(found.frames, calibrations, np.zeros((2, len(geometry), 2)))
    for motor in found.motors:
        values = motor.values - (motor.values.max() + motor.values.min()) / 2 * motor.moves_sample
        pixels = values[:, None] / (np.array(geometry.voxel_size[:2]) if motor.moves_sample else np.ones(2))
        if motor.moves_sample and not found.pixel_size and np.ptp(values):
            notes.warn(f"{motor.name} moves, but without a pixel size it cannot be applied (--pixel-size).")
            continue
        if np.ptp(pixels[:, 0]) < LEAST_SHIFT:
            continue
        way, size = _way_of(motor, pixels, alignment, geometry.angles), f"{np.ptp(pixels[:, 0]):.3g} pixels"
        if way is None and motor.documented:
            way = motor.ways[0] if found.frames.shape[1] > 1 or not motor.ways[0][0] else None
        if way is None:
            notes.warn(
                f"{motor.name} moves by {size}, but the data do not show which way. It is not applied."
            )
        elif way == (0, 0):
            notes.warn(
                f"{motor.name} moves by {size}, but the sample stands still in the frames. It is not applied."
            )
        else:
            notes.append(f"The shifts of {motor.name}, over {size}, are part of the geometry.")
            alignment.shifts[int(motor.moves_sample)] += pixels * way
    return alignment


def _measured_tilt(alignment: Alignment, orbit: Orbit, times: Doubles) -> float | None:
    """From the axis's column in the upper and the lower rows."""
    height = alignment.frames.shape[1]
    if height < 4:
        return None
    tried: list[tuple[float, float]] = []
    for _ in range(4):
        surveys = [
            alignment.survey(range(height)[part])
            for part in (slice(height // 2), slice(-(height // 2), None))
        ]
        top, bottom = (find_axis(survey, orbit, times) for survey in surveys)
        if not top or not bottom:
            return None
        apart = np.mean(surveys[1].rows) - np.mean(surveys[0].rows)
        left, gain = float(np.rad2deg(np.arctan2(bottom.center - top.center, apart))), 1.0
        if tried and tried[0][1] != left:  # the matter may lie closer together than the rows' middles do
            gain = float(np.clip((alignment.tilt - tried[0][0]) / (tried[0][1] - left), 1, 4))
        tried.append((alignment.tilt, left))
        alignment = replace(alignment, tilt=round(alignment.tilt + gain * left, 3))
        if abs(alignment.tilt) > MOST_TILT:
            return None
    return alignment.tilt


def settle_tilt(
    found: RawScan,
    alignment: Alignment,
    orbit: Orbit | None,
    times: Doubles,
    option: float | str | None,
    notes: Notes,
) -> Alignment:
    """Tilts are said of the frames as they are stored."""
    height, stored = found.frames.shape[1], -1 if found.flipped[0] else 1
    if isinstance(option, float):
        if option and height == 1:
            raise InputError(f"{found.name} has one row, so --tilt cannot be corrected.")
        return replace(alignment, tilt=stored * option)
    stated, setting = found.tilt or (0.0, "")
    if option is None and abs(np.tan(np.deg2rad(stated))) * height < _LEAST_LEAN:
        notes.extend([f"The tilt in {setting} is too small to matter."] * bool(stated))
        return alignment
    measured = _measured_tilt(alignment, orbit, times) if orbit else None
    if option == "auto":
        if measured is None:
            notes.warn(
                f"{found.name}: the data do not show the axis's tilt, so none is corrected. Give --tilt DEGREES."
            )
            return alignment
        notes.append(
            f"The axis leans by {stored * measured:g} degrees, and the frames are turned upright (--tilt)."
        )
        return replace(alignment, tilt=measured)
    says = f"{setting} gives the axis a tilt of {abs(stated):.3g} degrees"
    if measured is None or abs(abs(measured) - abs(stated)) > abs(stated) / 2:
        shown = "cannot tell its sense" if measured is None else f"show {stored * measured:g}"
        notes.warn(f"{says}, but the data {shown}. It is not corrected; give --tilt DEGREES or --tilt auto.")
        return alignment
    tilt = float(np.copysign(stated, measured))
    notes.warn(
        f"{says}, and the data agree. The frames are resampled to turn it upright (--tilt {stored * tilt:.4g})."
    )
    return replace(alignment, tilt=tilt)
