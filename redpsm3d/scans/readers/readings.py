"""From angles as they are written to radians for each view, in the ways that they may be meant."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ...checks import finite_array
from ...errors import InputError
from ..preparation.repetition import judge_angles
from ..preparation.survey import Survey
from .angles import is_range, listed_angles, read_range, take_rows
from .options import Options, select
from .raw_scan import Angles, Notes, RawScan, Readings
from .units import likely_unit


def with_readings(found: RawScan, options: Options, notes: Notes) -> RawScan:
    """Also with the times and shifts that the angles' table has. A stored geometry needs no readings."""
    if is_range(options.angles):
        if options.angle_rows != slice(None) or options.angle_unit == "radians":
            return _with_list(found, _range_as_list(found, options.angles), options, notes)
        return replace(found, readings=_of_range(found, options.angles))
    angles = found.angles if options.angles is None else listed_angles(options.angles, notes)
    if angles is not None:
        return _with_list(found, angles, options, notes)
    if found.geometry is None:
        raise InputError(
            f"{found.name} has {found.frames.shape[0]} projections but no angles. Give a file with --angles "
            "FILE, or degrees as --angles 0:180."
        )
    if options.angle_unit or options.angle_rows != slice(None):
        raise InputError(f"{found.name} stores its geometry; --angle-unit and --angle-rows need --angles.")
    return found


def _numbers(found: RawScan) -> Doubles:
    return np.arange(float(found.frames.shape[0])) if found.counter is None else found.counter.astype(float)


def _over(numbers: Doubles, start: float, stop: float, inclusive: bool) -> Doubles:
    """Dropped frames leave their angles out."""
    steps = (numbers - numbers[0]).astype(int)
    return np.linspace(start, stop, steps[-1] + 1, endpoint=inclusive)[steps]


def _range_as_list(found: RawScan, option: str) -> Angles:
    return Angles(_over(_numbers(found), *read_range(option)), f"--angles {option}", "degrees")


def _of_range(found: RawScan, option: str) -> Readings:
    start, stop, inclusive = read_range(option)
    choices = [(np.deg2rad(_range_as_list(found, option).values), "")]
    doubt = ""
    if len(found.tomograms) > 1 and max(found.tomograms) > 1:
        runs = np.split(_numbers(found), np.cumsum(found.tomograms)[:-1])
        each = [np.deg2rad(_over(run, start, stop, inclusive)) for run in runs]
        subject = f"Each of the {len(runs)} tomograms is taken to"
        repeated = [(np.concatenate(each), f"{subject} have the angles {option}.")]
        if abs(stop - start) % 360 == 180:
            onward = [angles + k * np.deg2rad(stop - start) for k, angles in enumerate(each)]
            repeated.append((np.concatenate(onward), f"{subject} go on for 180 degrees from the one before."))
        choices = [(choices[0][0], f"The angles {option} are spread over all {len(runs)} parts together.")]
        repeats = found.repeats_angles and abs(stop - start) <= 360
        choices = repeated + choices if repeats else choices + repeated
        if repeats and found.parts:  # a detector may also cut one rotation into several files
            doubt = (
                f"{repeated[0][1]} The frames do not confirm that. If the parts are pieces of one rotation, give "
                "--angles a file with one angle for each view."
            )
    return Readings(f"--angles {option}", choices, doubt)


def _with_list(found: RawScan, angles: Angles, options: Options, notes: Notes) -> RawScan:
    views = found.frames.shape[0]
    if options.angle_rows != slice(None):
        rows = select(options.angle_rows, len(angles.values), "angle_rows", angles.source)
        angles = take_rows(angles, np.array(rows))
    if found.counter is not None and len(angles.values) == found.counter[-1] + 1:
        angles = take_rows(angles, found.counter)
    readings = in_radians(angles, options.angle_unit, notes)
    if len(angles.values) != views:
        return replace(found, readings=_repeated(found, angles, readings))
    times = found.times
    if times is None and angles.times is not None:
        if angles.times.rises:
            times = angles.times
        else:
            notes.warn(f"The times in {angles.source} do not rise, so they are not used.")
    motors = tuple({motor.name: motor for motor in found.motors + angles.motors}.values())
    return replace(found, readings=readings, times=times, motors=motors)


def _repeated(found: RawScan, angles: Angles, readings: Readings) -> Readings:
    """The angles of one rotation, for frames that are a whole multiple of them."""
    radians, numbers = readings.choices[0][0], _numbers(found).astype(int)
    if len(numbers) % len(radians) == 0:
        numbers = np.arange(len(numbers))
    repeats, left = divmod(numbers[-1] + 1, len(radians))
    span = float(np.ptp(radians)) * (1 + 1 / max(len(radians) - 1, 1))
    is_tomogram = set(found.tomograms) == {len(radians)}
    if left or repeats < 2 or not (is_tomogram or (span > 0.95 * np.pi and len(radians) > 3)):
        raise _miscounted(angles, len(numbers), found.name)
    subject = f"The {len(radians)} angles in {angles.source} are taken {repeats} times"
    again = radians[numbers % len(radians)]
    choices = [(again, f"{subject}.")]
    if abs(span / np.pi - round(span / np.pi)) <= 1.5 * span / np.pi / len(radians) + 0.01:
        turn = np.pi * round(span / np.pi) * np.sign(radians[-1] - radians[0])
        onward = (again + numbers // len(radians) * turn, f"{subject}, as the sample goes on turning.")
        choices.insert(int(is_tomogram), onward)
    return replace(readings, choices=choices)


def _miscounted(angles: Angles, views: int, name: str) -> InputError:
    count = len(angles.values)
    remedy = (
        "Give one angle for each projection, or for each of one rotation, in a file or as a range such as "
        "--angles 0:180."
    )
    if count > views:
        # The stage often rests while flats and darks are taken.
        moving = np.flatnonzero(np.abs(np.diff(angles.values)) > 0.2 * np.ptp(angles.values) / count)
        first = min(int(moving[0]) if len(moving) else 0, count - views)
        remedy = (
            "If no projection is missing, choose the rows that belong to them, for example "
            f"--angle-rows {first}:{first + views}."
        )
    return InputError(f"{angles.source} has {count} angles but {name} has {views} projections. {remedy}")


def in_radians(angles: Angles, unit: str | None, notes: Notes) -> Readings:
    """``unit`` overrides what the source says."""
    values = finite_array(angles.values, angles.source)
    if not len(values):
        raise InputError(f"{angles.source} holds no angles. Give them with --angles.")
    if np.abs(values).max() > 1e9:
        raise InputError(
            f"{angles.source} holds {np.abs(values).max():g}, which is no angle. Check the file."
        )
    if np.ptp(values) == 0 and len(values) > 1:
        raise InputError(
            f"All {len(values)} angles in {angles.source} are {values[0]:g}. Give the real ones with --angles."
        )
    meanings = {"degrees": np.deg2rad(values), "radians": values}
    if unit:
        return Readings(angles.source, [(meanings[unit], "")])
    likely, sure = likely_unit(values)
    these = f"angles from {values.min():g} to {values.max():g}"
    if angles.unit:
        if sure and likely != angles.unit and len(values) > 2:
            notes.warn(
                f"{angles.source} is read as {angles.unit}, but {these} look like {likely}. If they are, use "
                f"--angle-unit {likely}."
            )
        return Readings(angles.source, [(meanings[angles.unit], "")])
    choices = [
        (meanings[name], f"{angles.source} states no unit; {these} are taken as {name} (--angle-unit).")
        for name in sorted(meanings, key=lambda name: name != likely)
    ]
    return Readings(angles.source, choices, "" if sure else choices[0][1])


def unit_of_pieces(parts: Sequence[RawScan], notes: Notes) -> str | None:
    """Parts of a few degrees each would pass for radians one by one, so they are judged together."""
    own = [part.angles.values for part in parts if part.angles and not part.angles.unit]
    if len(own) < len(parts) or not all(len(values) and np.ptp(values) < 0.9 * np.pi for values in own):
        return None
    if likely_unit(np.concatenate(own)) != ("degrees", True):
        return None
    notes.append("The parts state no unit; taken together, their angles are in degrees (--angle-unit).")
    return "degrees"


def choose_reading(name: str, readings: Readings, survey: Survey, notes: Notes) -> Doubles:
    """The first, unless the data contradict it or it is in doubt, and they confirm another."""
    (radians, remark), *others = readings.choices
    verdict = judge_angles(survey, radians)
    if verdict.objection or (readings.doubt and not verdict.confirmed):
        for other, instead in others:
            if judge_angles(survey, other).confirmed:
                notes.append(f"{instead} That is what the frames show.")
                return other
        if readings.doubt:
            notes.warn(readings.doubt)
            remark = "" if remark in readings.doubt else remark
    notes.extend([remark] * bool(remark and remark not in notes))
    if verdict.objection:
        notes.doubt(
            f"{name}: the data contradict {readings.source}: {verdict.objection}. Check how far the sample "
            "turned, and give that with --angles, such as 0:1080 for three turns."
        )
    return radians
