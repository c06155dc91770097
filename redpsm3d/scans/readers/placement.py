"""The geometry of a scan, from its files, the options and the data."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ...errors import InputError, InputWarning
from ...geometry.geometry import Geometry
from ..preparation.axis import Axis, find_axis, level_rows
from ..preparation.flatfield import Calibrations
from ..preparation.frames import sampled_rows
from ..preparation.rotation import (
    Orbit,
    orbit_of,
    with_angles,
    with_center,
    with_columns_reversed,
    with_level_row,
)
from ..preparation.survey import Survey
from .alignment import Alignment, settle_shifts, settle_tilt
from .options import Options, flag
from .raw_scan import Notes, RawScan
from .readings import choose_reading

_AGREEING = 2.0  # columns


@dataclass(frozen=True, eq=False)
class Placement:
    geometry: Geometry
    center: float | None
    """The axis's column, if the scan has one."""
    tilt: float
    focal_length: float

    @property
    def column(self) -> float:
        """The axis's, or else the middle one."""
        return (self.geometry.detector_shape[1] - 1) / 2 if self.center is None else self.center


def source_distances(geometry: Geometry) -> tuple[float, float]:
    """To the axis and to the detector, in the first view of a cone beam."""
    source, centre, across, up = geometry.vectors[0].reshape(4, 3)
    normal = np.cross(across, up) / np.linalg.norm(np.cross(across, up))
    return abs(source @ normal), abs((source - centre) @ normal)


def place(
    found: RawScan, calibrations: Calibrations, times: Doubles, options: Options, notes: Notes
) -> Placement:
    _, height, columns = found.frames.shape
    radians = None
    if found.readings:
        survey = Survey.of(found.frames, sampled_rows(range(height), columns), calibrations)
        radians = choose_reading(found.name, found.readings, survey, notes)
    if found.geometry is None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The angles run from", InputWarning)  # their unit is settled
            geometry = _built(found, radians, options, notes)
    else:
        geometry = _stored(found, found.geometry, radians, options)
    orbit = orbit_of(geometry)
    alignment = settle_tilt(
        found,
        settle_shifts(found, calibrations, geometry, notes),
        orbit,
        times,
        options.of_steps.get("tilt"),
        notes,
    )
    if options.center is None and found.geometry is not None:
        notes.append("The geometry is the stored one (--center auto finds the axis in the data).")
        center = orbit.center if orbit else None
    else:
        geometry, center = _with_axis(found, geometry, alignment, times, options, notes)
    return Placement(
        alignment.shifted(geometry), center, alignment.tilt, orbit.focal_length if orbit else math.inf
    )


def _require_orbit(found: RawScan, geometry: Geometry, option: str) -> Orbit:
    if not (orbit := orbit_of(geometry)):
        raise InputError(
            f"{found.name} is not a circular scan about one axis, so {option} cannot be applied."
        )
    return orbit


def _stored(found: RawScan, geometry: Geometry, radians: Doubles | None, options: Options) -> Geometry:
    for name in ("pixel_size", "source_to_axis", "source_to_detector"):
        if getattr(options, name) is not None:
            raise InputError(f"{found.name} stores its whole geometry. Leave out {flag(name)}.")
    return (
        geometry
        if radians is None
        else with_angles(geometry, _require_orbit(found, geometry, "--angles"), radians)
    )


def _built(found: RawScan, radians: Doubles | None, options: Options, notes: Notes) -> Geometry:
    assert radians is not None
    pixel_size, shape = found.pixel_size, found.frames.shape[1:]
    to_axis = options.source_to_axis or found.source_to_axis
    to_detector = options.source_to_detector or found.source_to_detector
    if not to_axis and not to_detector:
        notes.append("The beam is taken as parallel (--source-to-axis and --source-to-detector for a cone).")
        if pixel_size is None:
            notes.append(
                "No pixel size is stored; it is taken as 1 mm, so lengths are in pixels (--pixel-size)."
            )
        geometry = Geometry.parallel(radians, shape, pixel_size or 1.0)
    elif not (to_axis and to_detector and pixel_size):
        raise InputError(
            f"A cone beam needs --source-to-axis, --source-to-detector and --pixel-size, in mm; {found.name} "
            "does not supply the rest."
        )
    elif to_detector < to_axis:
        raise InputError(
            f"{found.name}: the source is {to_axis:g} mm from the axis but only {to_detector:g} mm from the "
            "detector. Both distances are measured from the source; check whether they are swapped."
        )
    else:
        geometry = Geometry.cone(
            radians, shape, pixel_size, source_to_axis=to_axis, source_to_detector=to_detector
        )
        if found.level_row is not None and abs(found.level_row - (shape[0] - 1) / 2) > 0.5 and shape[0] > 1:
            if found.level_setting:
                notes.warn(
                    f"{found.name}: the level rays are taken to meet row {found.level_row:g}, with "
                    f"{found.level_setting} counted from the first stored row. The format does not fix that."
                )
            else:
                notes.append(f"The level rays meet row {found.level_row:g}.")
            geometry = with_level_row(geometry, found.level_row)
    return with_columns_reversed(geometry) if found.flipped[1] else geometry


def _with_axis(
    found: RawScan, geometry: Geometry, alignment: Alignment, times: Doubles, options: Options, notes: Notes
) -> tuple[Geometry, float]:
    orbit, (_, height, columns) = _require_orbit(found, geometry, "--center"), found.frames.shape
    given = options.center if isinstance(options.center, float) else None
    if given is not None and not -0.5 <= given <= columns - 0.5:
        raise InputError(
            f"--center {given:g} is outside the {columns} columns of {found.name}. Give the axis's column, "
            "counted from 0 before binning, or 'auto'."
        )
    axis = None
    if given is None or geometry.mode == "cone":
        axis = find_axis(alignment.survey(level_rows(orbit, height)), orbit, times)
    if axis and axis.reversed and not found.sense_known and options.angles is None:
        notes.append(
            "Opposite rays agree only if the sample turned the other way, so the angles are negated."
        )
        geometry = with_angles(geometry, orbit, -orbit.angles)
    elif axis and axis.reversed:
        notes.warn(
            f"{found.name}: opposite rays agree better if the sample turned the other way. If the result is "
            "blurred, negate the angles, for example --angles 0:-360."
        )
    center = _found_center(found, axis, orbit, notes) if given is None else given
    return with_center(geometry, orbit, center), center


def _found_center(found: RawScan, axis: Axis | None, orbit: Orbit, notes: Notes) -> float:
    setting = f" by {found.center_setting}" if found.center_setting else ""
    if not axis:
        center = found.center or orbit.center
        notes.warn(
            f"{found.name}: the data do not show the rotation axis. It is taken at column {center:g}{setting}; "
            "give it with --center if you know it."
        )
        return center
    center = round(axis.center, 2)
    notes.append(f"The axis is at column {center:g}, found from {axis.method} (--center).")
    stated = [column for column in (found.center, found.other_center) if column is not None]
    if stated and min(abs(column - center) for column in stated) > _AGREEING:
        notes.warn(
            f"{found.name} puts the axis at column {stated[0]:g}{setting}, but the data's {center:g} is "
            "used (--center)."
        )
    return center
