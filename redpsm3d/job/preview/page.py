"""The preview's page."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...options import Options
from ...results.excerpt import shown
from ...results.grey_levels import grey_limits, to_grey
from ...results.report.pages import png, write_page
from ...runtime.progress import Reporter
from ...scans.preparation.projections import Projections
from ...scans.readers.loading import LoadedScan
from ...scans.scan import Scan
from ...tuning.long_scans import own_slices
from ..forecast import forecasts, quick_findings
from .slices import OneSlice

_EDGE = 1024  # pixels of a picture
_AXIS_STEPS = (-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4)  # columns, after binning
_STRENGTHS = (0.5, 1.0, 2.0)


def _picture(values: NDArray[Any], limits: tuple[float, float] | None = None) -> str:
    values = np.nan_to_num(
        shown(values)[tuple(slice(None, None, -(-size // _EDGE)) for size in values.shape)]
    )
    return png(to_grey(values, limits or grey_limits([values])))


def _frames(scan: Scan) -> dict[str, Any]:
    flats = scan.projections.flats if isinstance(scan.projections, Projections) else None
    return {
        "projection": _picture(np.asarray(scan.projections[:1, :])[0]),
        "flat": flats and _picture(np.exp(-flats[0])),
    }


def _slices(one: OneSlice, loaded: LoadedScan, options: Options, reporter: Reporter) -> dict[str, Any]:
    reporter.say("Reconstructing a slice by FBP")
    ends, center, projections = one.ends(), loaded.facts["center"], loaded.scan.projections
    binning = projections.binning[1] if isinstance(projections, Projections) else 1
    sweep = (
        {} if center is None else {center + step * binning: one.with_axis_moved(step) for step in _AXIS_STEPS}
    )
    reporter.say("Drafting it at three strengths")
    drafts = {strength: one.draft(options, strength) for strength in _STRENGTHS}
    wide, close, clean = (
        grey_limits(images)
        for images in ([image for _, image in ends], list(sweep.values()) or [ends[0][1]], drafts.values())
    )
    return {
        "sinogram": _picture(one.sinogram()),
        "ends": [{"time": time, "image": _picture(image, wide)} for time, image in ends],
        "sweep": [
            {"value": f"{at:.6g}", "image": _picture(image, close), "is_present": at == center}
            for at, image in sweep.items()
        ],
        "drafts": [
            {"value": f"{strength:g}", "image": _picture(image, clean)} for strength, image in drafts.items()
        ],
        "time": one.time,
        "binning": one.binning,
    }


def write_preview(
    target: Path,
    loaded: LoadedScan,
    load_rows: Callable[[range], LoadedScan],
    options: Options,
    texts: dict[str, Any],
    reporter: Reporter,
) -> dict[str, str]:
    """``loaded`` has its rings left in, and ``load_rows`` prepares some stored rows in full. Return the forecast."""
    scan, assumptions, slices = loaded.scan, list(loaded.assumptions), None
    if found := own_slices(scan.geometry, 1):
        (geometry, (row,)), height = found, len(loaded.rows) // scan.geometry.detector_shape[0]
        band = load_rows(loaded.rows[row * height : (row + 1) * height])
        assumptions += [
            f"In this slice: {note}"
            for note in band.assumptions
            if " rings " in f" {note.lower()}" and note not in assumptions
        ]
        slices = _slices(OneSlice(band.scan, geometry), loaded, options, reporter) | {
            "row": loaded.rows[row * height]
        }
    reporter.say("Looking at the instrument, and timing a little of the job")
    findings, plan = quick_findings(scan), dict[str, str]()
    try:
        for plan in forecasts(scan, options, target.with_suffix(".zarr"), Reporter(False), is_quick=True):  # noqa: B007
            pass
    except InputError as error:
        plan = plan | {"Refused": str(error)}
    parts = {"slices": slices, "assumptions": assumptions, "findings": findings, "plan": plan}
    write_page(target, "preview.html", **_frames(scan), **parts, **texts)
    return plan
