"""Which corrections a scan gets, and the stack of frames that applies them."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...errors import InputError
from ..preparation import rings
from ..preparation.corrected import HALO, Corrected
from ..preparation.drift import Drift, find_drift
from ..preparation.extent import sample_radius
from ..preparation.first_rings import first_stripes
from ..preparation.flatfield import Calibrations, FlatFields
from ..preparation.frames import Frames, Image, sampled_indices, sampled_rows, with_halo
from ..preparation.phase import Retrieved, smoothing_length
from ..preparation.straightening import Straightened
from ..preparation.survey import Survey
from .calibration import report_bad_pixels
from .options import Options, flag
from .placement import Placement, source_distances
from .raw_scan import Notes, RawScan

_SURVEY_VIEWS = 64
_GLANCED_ROWS = 3
_ENOUGH_TO_JUDGE = 40  # views and columns; in fewer, a sample's own detail passes for rings


def _switched_on(found: RawScan, options: Options, counts: bool) -> set[str]:
    """Line integrals were prepared by someone else, so 'auto' leaves them alone."""
    switches = {name: getattr(options, name) for name in ("rings", "drift", "zingers")}
    wanted = {name for name, switch in switches.items() if switch == "on" or (switch == "auto" and counts)}
    if found.frames.dtype.kind == "c" and (wanted or options.paganin):
        raise InputError(
            f"{found.name} holds complex numbers. Leave out {flag(min(wanted, default='paganin'))}."
        )
    return wanted


def survey_margins(
    found: RawScan, calibrations: Calibrations, options: Options, center: float | None, notes: Notes
) -> tuple[Drift | None, float]:
    """What the detector's sides show: the beam's drift, and how much wider the volume must be."""
    correct_drift = "drift" in _switched_on(found, options, bool(calibrations))
    count, height, columns = found.frames.shape
    pad = options.pad if isinstance(options.pad, float) else 0.0
    find_pad = options.pad == "auto" and found.geometry is None
    if not correct_drift and not find_pad:
        return None, pad
    survey = Survey.of(found.frames, sampled_rows(range(height), columns), calibrations)
    sample = survey.read(sampled_indices(count, _SURVEY_VIEWS))
    drift = None
    if correct_drift or calibrations:
        drift, remark = find_drift(survey, sample, always=options.drift == "on")
        if correct_drift:
            notes.append(remark)
    if drift:
        sample -= np.array([drift.offset_of(image) for image in sample], np.float32)[:, None, None]
    if find_pad and center is not None and (radius := sample_radius(sample, center)) > columns / 2 + 1:
        pad = round(radius / columns - 0.5, 3)
        notes.append(
            f"The sample reaches about {radius:.0f} columns from the axis, so the volume is "
            f"{1 + 2 * pad:.2f} times as wide as the detector (--pad {pad:g}; 0 for none)."
        )
    return drift if correct_drift else None, pad


def _find_stripes(
    found: RawScan, calibrations: Calibrations, placement: Placement, rows: range, always: bool, notes: Notes
) -> Image | None:
    count, _, columns = found.frames.shape
    if count < rings.LEAST_VIEWS or columns < 16:
        (notes.warn if always else notes.append)(
            f"{count} views of {columns} columns are too few to tell rings from the sample; none are removed."
        )
        return None
    stripes = rings.find_stripes(found.frames, calibrations, rows, _turning(found, placement), always)
    if not stripes.any():
        notes.append("No rings stand out from the noise.")
        return None
    notes.append(
        f"Rings are removed by a fixed offset for each pixel, of {np.sqrt(np.mean(stripes**2)):.2g} rms and "
        f"at most {np.abs(stripes).max():.2g} (--rings off)."
    )
    return stripes


def _turning(found: RawScan, placement: Placement) -> rings.Turning:
    geometry, height = placement.geometry, found.frames.shape[1]
    lean = np.tan(np.deg2rad(placement.tilt)) * (np.arange(height) - (height - 1) / 2)
    return rings.Turning(
        geometry.angles.reshape(len(geometry), -1)[:, 0],
        placement.column + lean,
        placement.center is not None,
        placement.focal_length,
    )


def _mention_rings(found: RawScan, placement: Placement, notes: Notes) -> None:
    count, height, columns = found.frames.shape
    if min(count, columns) < _ENOUGH_TO_JUDGE or found.frames.dtype.kind == "c":
        return
    step = -(-height // _GLANCED_ROWS)
    if size := rings.visible_rings(found.frames, range(step // 2, height, step), _turning(found, placement)):
        notes.warn(
            f"{found.name} has rings of about {size:.2g} rms. Line integrals are left as they are; --rings on removes "
            "the rings, and --rings off silences this."
        )


def _phase_retrieval(
    found: RawScan, placement: Placement, options: Options, notes: Notes
) -> Retrieved | None:
    if not options.paganin:
        for name in ("energy", "propagation_distance"):
            if getattr(options, name):
                notes.warn(f"{flag(name)} is only used with --paganin, which is not given.")
        return None
    _, _, across, up = placement.geometry.vectors[0].reshape(4, 3)
    energy, distance = options.energy or found.energy, found.propagation_distance
    zoom = 1.0
    if placement.geometry.mode == "cone":  # by Fresnel's scaling, as a parallel beam over a shorter way
        to_axis, to_detector = source_distances(placement.geometry)
        zoom = to_detector / to_axis
        distance = distance or (to_detector - to_axis) / zoom
    distance = options.propagation_distance / zoom if options.propagation_distance else distance
    known = {
        "energy": energy,
        "propagation_distance": distance,
        "pixel_size": found.pixel_size or found.geometry,
    }
    if not (energy and distance and known["pixel_size"]):
        lacking = " and ".join(flag(name) for name, value in known.items() if not value)
        raise InputError(f"--paganin needs {lacking}, which {found.name} does not state. Use keV and mm.")
    length = smoothing_length(options.paganin, energy, distance) * zoom
    lengths = (length / float(np.linalg.norm(up)), length / float(np.linalg.norm(across)))
    given = f"δ/β {options.paganin:g}, {energy:g} keV and a distance of {distance:.4g} mm"
    if max(lengths) > min(found.frames.shape[2], 500):
        raise InputError(
            f"With {given}, Paganin's filter would smooth over {max(lengths):.0f} pixels. Check the units."
        )
    notes.append(f"Phase is retrieved with {given}, which smooths over {lengths[1]:.3g} pixels (--paganin).")
    return Retrieved(found.frames, lengths)


def corrected_frames(
    found: RawScan,
    calibrations: Calibrations,
    placement: Placement,
    drift: Drift | None,
    part: tuple[range, range],
    options: Options,
    notes: Notes,
) -> Frames:
    """Line integrals of the views and rows in ``part``."""
    (views, rows), (_, height, columns) = part, found.frames.shape
    wanted = _switched_on(found, options, bool(calibrations))
    turned = Straightened(found.frames, placement.tilt) if placement.tilt else None
    filters = [step for step in (turned, _phase_retrieval(found, placement, options, notes)) if step]
    rows = with_halo(rows, sum(step.halo for step in filters), height)
    stripes = first = flat_fields = None
    if "rings" in wanted:
        always = options.rings == "on"
        stripes = _find_stripes(found, calibrations, placement, rows, always, notes)
        if found.frames.shape[0] >= rings.LEAST_VIEWS and columns >= 16:
            first = partial(first_stripes, found.frames, calibrations, rows, placement.column, always)
    elif options.rings == "auto":
        _mention_rings(found, placement, notes)
    if calibrations:
        flat_fields = FlatFields.of(calibrations, with_halo(rows, HALO, height), columns)
        report_bad_pixels(found.name, found.frames, flat_fields, views, notes)
    if "zingers" in wanted:
        notes.append("Zingers, lone pixels far brighter than their neighbours, are replaced (--zingers off).")
    frames: Frames = Corrected(
        found.frames, found.name, rows, flat_fields, "zingers" in wanted, drift, stripes, first
    )
    for step in filters:
        frames = replace(step, frames=frames)
    return frames
