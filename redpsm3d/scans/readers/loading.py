"""From a path and options to a scan, with a record of what was read and assumed."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry.geometry import Geometry
from ..preparation import rings
from ..preparation.drift import Drift, find_drift
from ..preparation.extent import crop_and_bin, sample_radius, widen
from ..preparation.flatfield import Calibration
from ..preparation.frames import ArrayFrames, Image, sampled_indices, sampled_rows
from ..preparation.projections import Projections, with_halo
from ..preparation.survey import Survey
from ..scan import Scan
from .calibration import find_calibration, report_bad_pixels
from .options import Options, check_options, flag, select
from .placement import build_geometry, place_axis, settle_angles, settle_times
from .raw_scan import Notes, RawScan

_SURVEY_VIEWS = 64


@dataclass(frozen=True, eq=False)
class LoadedScan:
    scan: Scan
    facts: dict[str, Any]
    """What was read, in JSON's types."""
    assumptions: tuple[str, ...]
    warned: frozenset[str]
    """The assumptions that were issued as warnings too."""


def read_scan(path: str | os.PathLike[str], **given: Any) -> LoadedScan:
    """``load_scan``, together with what it read and assumed."""
    options, notes = check_options(given), Notes()
    found = _find(path, options, notes)
    frames = found.frames
    count, height, columns = frames.shape
    views = select(options.views, count, "views", found.name)
    rows, binning = _binned_rows(found, options, notes)

    angles = settle_angles(found, options)
    geometry = build_geometry(found, angles, options, notes)
    times = settle_times(found, angles, options, notes)
    calibration = find_calibration(found, options.values, notes)
    geometry, center = place_axis(found, geometry, calibration, times, options, notes)

    wanted = _corrections(found, options, counts=calibration is not None)
    drift, pad = _survey_margins(found, calibration, options, "drift" in wanted, center, notes)
    stripes = _find_stripes(found, calibration, options, rows, center, notes) if "rings" in wanted else None
    flat_field = None
    if calibration:
        flat_field = calibration.measure(with_halo(rows, height), columns)
        report_bad_pixels(found.name, frames, flat_field, with_halo(rows, height), views, notes)
    if "zingers" in wanted:
        notes.append("Zingers, lone pixels far brighter than their neighbours, are replaced (--zingers off).")

    geometry = crop_and_bin(_widened(found, geometry, pad)[np.array(views)], rows, binning)
    projections: Any = Projections(
        found.name, frames, views, rows, binning, flat_field, "zingers" in wanted, drift, stripes
    )
    if found.format == "redpsm3d" and projections.shape == frames.shape and not wanted and not calibration:
        assert isinstance(frames, ArrayFrames)
        projections = frames.array
    else:
        projections[0, :1], projections[-1, -1:]  # a missing codec or a cut file shows now, not an hour later
    scan = Scan(projections, geometry, times[np.array(views)])
    return LoadedScan(scan, _facts(found, scan, calibration, center), tuple(notes), notes.warned)


def _find(path: str | os.PathLike[str], options: Options, notes: Notes) -> RawScan:
    # Imported here, so that a TIFF scan does not wait for Zarr and a Zarr scan not for HDF5.
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load_scan needs a path, not {type(path).__name__}. For arrays, use redpsm3d.Scan.")
    name = os.fspath(path)
    if "://" in name or os.path.isfile(os.path.join(name, "zarr.json")):
        from .saved import read_saved

        found = read_saved(name)
    else:
        from .detect import read_raw_scan

        found = read_raw_scan(name, options, notes)
    if options.flats or options.darks:
        from .folders import given_exposures

        found = replace(
            found,
            flats=given_exposures(options.flats, "flats") if options.flats else found.flats,
            darks=given_exposures(options.darks, "darks") if options.darks else found.darks,
            values="counts",
        )
    return found


def _binned_rows(found: RawScan, options: Options, notes: Notes) -> tuple[range, tuple[int, int]]:
    _, height, columns = found.frames.shape
    rows = select(options.rows, height, "rows", found.name)
    if options.bin > columns:
        raise InputError(f"--bin {options.bin} is more than the {columns} columns of {found.name}. Use less.")
    down = min(options.bin, len(rows))
    if len(rows) % down or columns % options.bin:
        notes.append(
            f"Binning leaves out the last {len(rows) % down} rows and {columns % options.bin} columns."
        )
    return rows[: len(rows) // down * down], (down, options.bin)


def _corrections(found: RawScan, options: Options, counts: bool) -> set[str]:
    """Line integrals were prepared by someone else, so 'auto' leaves them alone."""
    switches = {name: getattr(options, name) for name in ("rings", "drift", "zingers")}
    wanted = {name for name, switch in switches.items() if switch == "on" or (switch == "auto" and counts)}
    if wanted and found.frames.dtype.kind == "c":
        raise InputError(f"{found.name} holds complex numbers. Leave out {flag(min(wanted))} on.")
    return wanted


def _survey_margins(
    found: RawScan,
    calibration: Calibration | None,
    options: Options,
    correct_drift: bool,
    center: float | None,
    notes: Notes,
) -> tuple[Drift | None, float]:
    """What the detector's sides show: the beam's drift, and how much wider the volume must be."""
    count, height, columns = found.frames.shape
    pad = options.pad if isinstance(options.pad, float) else 0.0
    find_pad = options.pad == "auto" and found.geometry is None
    if not correct_drift and not find_pad:
        return None, pad
    survey = Survey.of(found.frames, sampled_rows(range(height), columns), calibration)
    sample = survey.read(sampled_indices(count, _SURVEY_VIEWS))
    drift = None
    if correct_drift or calibration:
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


def _widened(found: RawScan, geometry: Geometry, pad: float) -> Geometry:
    try:
        return widen(geometry, pad) if pad else geometry
    except InputError as error:
        raise InputError(
            f"{found.name}: --pad {pad:g} makes the volume too wide; use less. {error}"
        ) from None


def _find_stripes(
    found: RawScan,
    calibration: Calibration | None,
    options: Options,
    rows: range,
    center: float | None,
    notes: Notes,
) -> Image | None:
    count, _, columns = found.frames.shape
    if count < rings.LEAST_VIEWS or columns < 16:
        (notes.warn if options.rings == "on" else notes.append)(
            f"{count} views of {columns} columns are too few to tell rings from the sample; none are removed."
        )
        return None
    middle = (columns - 1) / 2 if center is None else center
    stripes = rings.find_stripes(found.frames, calibration, rows, middle, always=options.rings == "on")
    if not stripes.any():
        notes.append("No rings stand out from the noise.")
        return None
    notes.append(
        f"Rings are removed by a fixed offset for each pixel, of {np.sqrt(np.mean(stripes**2)):.2g} rms and "
        f"at most {np.abs(stripes).max():.2g} (--rings off)."
    )
    return stripes


def _facts(
    found: RawScan, scan: Scan, calibration: Calibration | None, center: float | None
) -> dict[str, Any]:
    geometry = scan.geometry
    degrees = np.rad2deg(geometry.angles.reshape(len(geometry), -1)[:, 0])
    source, centre, across, up = geometry.vectors[0].reshape(4, 3)
    normal = np.cross(across, up) / np.linalg.norm(np.cross(across, up))
    cone = geometry.mode == "cone"

    def short(*values: Any) -> list[float]:
        return [float(f"{value:.7g}") + 0.0 for value in values]

    return {
        "path": found.name,
        "format": found.format,
        "values": "counts" if calibration else "line-integrals",
        "dtype": found.frames.dtype.name,
        "stored_shape": [int(size) for size in found.frames.shape],
        "views": len(geometry),
        "rows": geometry.detector_shape[0],
        "columns": geometry.detector_shape[1],
        "flats": sum(group.frames.shape[0] for group in found.flats),
        "darks": sum(group.frames.shape[0] for group in found.darks),
        "angle_range": short(degrees.min(), degrees.max()),
        "times": len(np.unique(scan.times)),
        "time_range": [float(scan.times.min()), float(scan.times.max())],
        "beam": geometry.mode,
        "source_to_axis": short(abs(source @ normal))[0] if cone else None,
        "source_to_detector": short(abs((source - centre) @ normal))[0] if cone else None,
        "pixel_size": short(np.linalg.norm(up), np.linalg.norm(across)),
        "center": None if center is None else round(center, 3),
        "volume_shape": list(geometry.volume_shape),
        "voxel_size": short(*geometry.voxel_size),
    }
