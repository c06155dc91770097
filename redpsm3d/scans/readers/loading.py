"""From a path and options to a scan, with a record of what was read and assumed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry.geometry import Geometry
from ..preparation.corrected import Corrected
from ..preparation.extent import crop_and_bin, sample_radius, widen
from ..preparation.flicker import open_beam
from ..preparation.frames import ArrayFrames, Frames, Repeated, mirrored, with_halo
from ..preparation.projections import Projections
from ..preparation.survey import Plain, RayWeights
from ..scan import Scan
from .calibration import find_calibrations, screened
from .context import Context
from .gathering import gather
from .option_checks import check_options
from .options import Options, select
from .orientation import mention_lean, with_lean, with_upright_axis
from .placement import Placement, place, source_distances
from .raw_scan import Notes, RawScan
from .steps import STEPS
from .timing import settle_times


@dataclass(frozen=True, eq=False)
class LoadedScan:
    scan: Scan
    facts: dict[str, Any]
    """What was read, in JSON's types."""
    assumptions: tuple[str, ...]
    warned: frozenset[str]
    """The assumptions that were issued as warnings too."""
    rows: range
    """The stored ones that it has, in its own order."""


def read_scan(path: Any, **given: Any) -> LoadedScan:
    """``load_scan``, together with what it read and assumed."""
    options, notes = check_options(given), Notes()
    found = gather(path, options, notes)
    found = with_upright_axis(
        found, options.axis, bool(options.source_to_axis or found.source_to_axis), notes
    )
    views = select(options.views, found.frames.shape[0], "views", found.name)
    rows, binning = _binned_rows(found, options, notes)

    times = settle_times(found, options, notes)
    calibrations = find_calibrations(found, options.values, notes)
    screens = bool(calibrations) and options.of_steps["bad_rays"] == "auto"
    calibrations = screened(found.frames, calibrations) if screens else calibrations
    placement = place(found, calibrations, times, options, notes)
    context = Context(found, calibrations, placement, views, options.of_steps, notes)
    pad, (frames, steps) = _padding(context, options.pad), _prepared(context, rows)

    geometry = _widened(found, placement.geometry, pad)
    if options.lean is None and found.geometry is None and not placement.tilt and not found.motors:
        mention_lean(found, calibrations, geometry, placement.focal_length, notes)
    geometry = crop_and_bin(
        (with_lean(geometry, options.lean) if options.lean else geometry)[np.array(views)], rows, binning
    )
    projections: Any = Projections(
        found.name,
        frames,
        views,
        rows,
        binning,
        steps,
        open_beam(found.name, calibrations, rows, binning),
        tuple(notes.doubts),
        tuple(notes),
        None if placement.center is None else round(float(placement.center), 3),
    )
    if found.format == "redpsm3d" and projections.shape == frames.shape and (saved := _untouched(frames)):
        projections, weights = saved.array, saved.weights
    else:
        projections[0, :1], projections[-1, -1:]  # a missing codec or a cut file shows now, not an hour later
        stack = _ray_weights(frames) if screens else found.weights
        weights = stack and _part_of_weights(stack, projections)
    if weights is None and options.of_steps["bad_rays"] == "off":
        weights = 1  # or the job would look for them
    scan = Scan(projections, geometry, times[np.array(views)], weights)
    height, facts = found.frames.shape[1], _facts(found, scan, bool(calibrations), placement)
    stored = range(height - 1 - rows.start, height - 1 - rows.stop, -1) if found.flipped[0] else rows
    return LoadedScan(scan, facts, tuple(notes), notes.warned, stored)


def _prepared(context: Context, rows: range) -> tuple[Frames, tuple[str, ...]]:
    """Line integrals of these ``rows``, and the names of the steps that made them."""
    planned = [
        (module.__name__.rpartition(".")[2], step) for module in STEPS if (step := module.plan(context))
    ]
    frames, names = context.found.frames, []
    for at, (name, step) in enumerate(planned):
        halo = sum(later.halo for _, later in planned[at + 1 :])
        before, frames = frames, step.apply(frames, with_halo(rows, halo, frames.shape[1]))
        names += [name] * (frames is not before)
    return frames, tuple(names)


def _untouched(frames: Frames) -> ArrayFrames | None:
    if not isinstance(frames, Corrected) or frames.flat_fields or frames.zingers:
        return None
    return frames.frames if isinstance(frames.frames, ArrayFrames) else None


def _ray_weights(frames: Any) -> Frames:
    """They share the averaged flats of the first step."""
    while not isinstance(frames, Corrected):
        frames = frames.frames
    return RayWeights(Plain(frames.frames, frames.flat_fields))


def _part_of_weights(weights: Frames, like: Projections) -> Projections:
    """Cut and binned as the projections are, along the axes that they do not broadcast over."""
    views, rows, columns = (size > 1 for size in weights.shape)
    binning = (like.binning[0] ** rows, like.binning[1] ** columns)
    frames = Repeated(weights, weights.shape)
    return Projections(
        like.name, frames, like.views if views else range(1), like.rows if rows else range(1), binning
    )


def _padding(context: Context, asked: float | str) -> float:
    """How much wider than the detector the volume must be, on each side."""
    center, columns = context.placement.center, context.found.frames.shape[2]
    if asked != "auto" or context.found.geometry is not None or center is None:
        return asked if isinstance(asked, float) else 0.0
    sample = context.sample[1]
    if (context.calibrations or context.is_on("drift")) and (drift := context.drift[0]):
        sample = sample - np.array([drift.offset_of(image) for image in sample], np.float32)[:, None, None]
    if (radius := sample_radius(sample, center)) <= columns / 2 + 1:
        return 0.0
    pad = round(radius / columns - 0.5, 3)
    context.notes.append(
        f"The sample reaches about {radius:.0f} columns from the axis, so the volume is "
        f"{1 + 2 * pad:.2f} times as wide as the detector (--pad {pad:g}; 0 for none)."
    )
    return pad


def _binned_rows(found: RawScan, options: Options, notes: Notes) -> tuple[range, tuple[int, int]]:
    _, height, columns = found.frames.shape
    rows = select(options.rows, height, "rows", found.name)
    rows = mirrored(rows, height) if found.flipped[0] else rows
    if options.bin > columns:
        raise InputError(f"--bin {options.bin} is more than the {columns} columns of {found.name}. Use less.")
    down = min(options.bin, len(rows))
    if len(rows) % down or columns % options.bin:
        notes.append(
            f"Binning leaves out the last {len(rows) % down} rows and {columns % options.bin} columns."
        )
    return rows[: len(rows) // down * down], (down, options.bin)


def _widened(found: RawScan, geometry: Geometry, pad: float) -> Geometry:
    try:
        return widen(geometry, pad) if pad else geometry
    except InputError as error:
        raise InputError(
            f"{found.name}: --pad {pad:g} makes the volume too wide; use less. {error}"
        ) from None


def _facts(found: RawScan, scan: Scan, counts: bool, placement: Placement) -> dict[str, Any]:
    geometry = scan.geometry
    degrees = np.rad2deg(geometry.angles.reshape(len(geometry), -1)[:, 0])
    _, _, across, up = geometry.vectors[0].reshape(4, 3)

    def short(*values: Any) -> list[float]:
        return [float(f"{value:.7g}") + 0.0 for value in values]

    to_axis, to_detector = short(*source_distances(geometry)) if geometry.mode == "cone" else (None, None)
    return {
        "path": found.name,
        "format": found.format,
        "values": "counts" if counts else "line-integrals",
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
        "source_to_axis": to_axis,
        "source_to_detector": to_detector,
        "pixel_size": short(np.linalg.norm(up), np.linalg.norm(across)),
        "center": None if placement.center is None else round(placement.center, 3),
        "tilt": -placement.tilt if found.flipped[0] and placement.tilt else placement.tilt,
        "parts": max(len(found.parts), 1),
        "volume_shape": list(geometry.volume_shape),
        "voxel_size": short(*geometry.voxel_size),
    }
