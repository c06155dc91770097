"""The geometry and the times of a scan, from its files, the options and the data."""

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...geometry.geometry import Geometry
from ..preparation.axis import find_axis
from ..preparation.flatfield import Calibration
from ..preparation.rotation import Orbit, orbit_of, with_angles, with_center
from .angles import given_angles, given_times, in_radians, require_count, take_rows
from .options import Options, flag, select
from .raw_scan import Angles, Notes, RawScan


def settle_angles(found: RawScan, options: Options) -> Angles | None:
    """One angle for each projection; None if a stored geometry has them."""
    views = found.frames.shape[0]
    angles = found.angles if options.angles is None else given_angles(options.angles, views)
    if angles is None:
        if found.geometry is None:
            raise InputError(
                f"{found.name} has {views} projections but no angles. Give a file with --angles FILE, or "
                "degrees as --angles 0:180."
            )
        if options.angle_unit or options.angle_rows != slice(None):
            raise InputError(
                f"{found.name} stores its geometry; --angle-unit and --angle-rows need --angles."
            )
        return None
    if options.angle_rows != slice(None):
        angles = take_rows(
            angles, select(options.angle_rows, len(angles.values), "angle_rows", angles.source)
        )
    require_count(angles, views, found.name)
    return angles


def settle_times(
    found: RawScan, angles: Angles | None, options: Options, notes: Notes
) -> NDArray[np.float64]:
    views = found.frames.shape[0]
    if options.times is not None:
        return given_times(options.times, views)
    if found.times is not None:
        return found.times
    if angles and angles.times is not None:
        if (np.diff(angles.times) >= 0).all() and np.ptp(angles.times):
            notes.append(f"Times are those in {angles.source}.")
            return angles.times
        notes.append(f"The times in {angles.source} do not rise, so they are not used.")
    notes.append("There are no time stamps; the time of a view is its number.")
    return np.arange(float(views))


def _require_orbit(found: RawScan, orbit: Orbit | None, option: str) -> Orbit:
    if orbit is None:
        raise InputError(
            f"{found.name} is not a circular scan about one axis, so {option} cannot be applied."
        )
    return orbit


def build_geometry(found: RawScan, angles: Angles | None, options: Options, notes: Notes) -> Geometry:
    radians = in_radians(angles, options.angle_unit, notes) if angles else np.zeros(0)
    if found.geometry is not None:
        for name in ("pixel_size", "source_to_axis", "source_to_detector"):
            if getattr(options, name) is not None:
                raise InputError(f"{found.name} stores its whole geometry. Leave out {flag(name)}.")
        if not angles:
            return found.geometry
        return with_angles(
            found.geometry, _require_orbit(found, orbit_of(found.geometry), "--angles"), radians
        )
    pixel_size = options.pixel_size or found.pixel_size
    to_axis = options.source_to_axis or found.source_to_axis
    to_detector = options.source_to_detector or found.source_to_detector
    shape = found.frames.shape[1:]
    if not to_axis and not to_detector:
        notes.append("The beam is taken as parallel (--source-to-axis and --source-to-detector for a cone).")
        if pixel_size is None:
            notes.append(
                "No pixel size is stored; it is taken as 1 mm, so lengths are in pixels (--pixel-size)."
            )
        return Geometry.parallel(radians, shape, pixel_size or 1.0)
    if not (to_axis and to_detector and pixel_size):
        raise InputError(
            f"A cone beam needs --source-to-axis, --source-to-detector and --pixel-size, in mm; {found.name} "
            "does not supply the rest."
        )
    if to_detector < to_axis:
        raise InputError(
            f"{found.name}: the source is {to_axis:g} mm from the axis but only {to_detector:g} mm from the "
            "detector. Both distances are measured from the source; check whether they are swapped."
        )
    return Geometry.cone(radians, shape, pixel_size, source_to_axis=to_axis, source_to_detector=to_detector)


def place_axis(
    found: RawScan,
    geometry: Geometry,
    calibration: Calibration | None,
    times: NDArray[np.float64],
    options: Options,
    notes: Notes,
) -> tuple[Geometry, float | None]:
    """The geometry with its axis in place, and the axis's column if it has one."""
    orbit = orbit_of(geometry)
    if options.center is None and found.geometry is not None:
        notes.append("The geometry is the stored one (--center auto finds the axis in the data).")
        return geometry, orbit.center if orbit else None
    orbit = _require_orbit(found, orbit, "--center")
    columns = found.frames.shape[2]
    given = options.center if isinstance(options.center, float) else None
    if given is not None and not -0.5 <= given <= columns - 0.5:
        raise InputError(
            f"--center {given:g} is outside the {columns} columns of {found.name}. Give the axis's column, "
            "counted from 0 before binning, or 'auto'."
        )
    may_turn = not found.sense_known and options.angles is None
    axis = find_axis(found.frames, calibration, orbit, times) if given is None or may_turn else None
    if axis and axis.reversed and may_turn:
        notes.append(
            "Opposite rays agree only if the sample turned the other way, so the angles are negated."
        )
        geometry = with_angles(geometry, orbit, -orbit.angles)
    elif axis and axis.reversed:
        notes.warn(
            f"{found.name}: opposite rays agree better if the sample turned the other way. If the result is "
            "blurred, negate the angles, for example --angles 0:-360."
        )
    if given is not None:
        center = given
    elif axis:
        center = round(axis.center, 2)
        notes.append(f"The axis is at column {center:g}, found from {axis.method} (--center).")
    else:
        center = found.center or orbit.center
        notes.warn(
            f"{found.name}: the data do not show the rotation axis. It is taken at column {center:g}; give "
            "it with --center if you know it."
        )
    return with_center(geometry, orbit, center), center
