"""Whether a result can be believed, in plain sentences: by its misfit to the views, and by the flaws that were left."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles

from ..constants import TUNED
from ..scans.scan import Scan
from ..storage.arrays import read_table
from .measures.frames import Frames
from .result import Result

_SPANS = 3  # that are named
_TIMES, _VIEWS_A_TIME = 16, 12  # for the middle rows


def _in_middle_rows(frames: Frames, scan: Scan) -> float:
    """The rms misfit of some views."""
    from .measures.residuals import Residuals

    residuals, (depth, *plane) = Residuals(frames, scan, scan.times), frames.shape
    region = (slice(depth // 2, depth // 2 + 1), *(slice(0, size) for size in plane))
    batches, sums = list(residuals.batches(np.arange(len(scan.times)))), np.zeros(2)
    for views, pair, shares in batches[:: -(-len(batches) // _TIMES)]:
        step = -(-len(views) // _VIEWS_A_TIME)
        found = residuals.misfits(views[::step], pair, shares[::step], region)
        sums += np.sum(found.images**2 * found.weights), np.count_nonzero(found.weights)
    return math.sqrt(sums[0] / (sums[1] or 1))


def _worst_spans(times: Doubles, ratios: Doubles) -> str:
    """In which the ``ratios`` of the views are too high."""
    order = np.argsort(times, kind="stable")
    times, ratios = times[order], ratios[order]
    high = ratios > TUNED.belief.misfit[1] * max(float(np.median(ratios)), 1)
    labels, count = ndimage.label(ndimage.maximum_filter1d(high, len(times) // 100 * 2 + 1))
    runs = sorted(
        (np.flatnonzero(high & (labels == n + 1)) for n in range(count)),
        key=lambda run: -np.sum(ratios[run] ** 2),
    )
    spans = (
        dict.fromkeys(f"{time:.6g}" for time in times[run[[0, -1]]]) for run in sorted(runs[:_SPANS], key=min)
    )
    return ", ".join(" to ".join(span) for span in spans) + f", and {count - _SPANS} more" * (count > _SPANS)


def verdict(result: Result, scan: Scan, doubts: Sequence[str]) -> str | None:
    """``scan`` has the job's corrections. ``doubts`` name the flaws that were found and left."""
    if not (survey := (result._record.calibration or {}).get("survey")):
        return None
    tuned, frames, parts = (
        TUNED.belief,
        result._frames(result._movie),
        len(result._movie.weights(result.times[0])),
    )
    energy, coverage = read_table(result._store, survey["table"]).reshape(2, -1, parts).sum(axis=2)
    rays, counted = coverage * math.prod(result.geometry.detector_shape), coverage > 0
    allowed = math.hypot(survey["noise"], tuned.model_error * math.sqrt(energy.sum() / rays.sum())) or 1.0
    allowed *= TUNED.region.misfit if result._is_region and result._movie.basis.kind == "local" else 1
    ratios = result._view_residuals[counted] * np.sqrt(energy.mean() / rays[counted]) / allowed
    usual, sentences = float(np.sqrt(np.mean(ratios**2))), []
    if parts == 1 and frames.end_slices:
        sentences.append(
            f"The sample is taller than the volume, so {frames.end_slices} slices at each end are no measurement."
        )
        if usual > tuned.misfit[0] and not result._is_region:  # the outer rows see matter that no voxel holds
            usual = _in_middle_rows(frames, scan) / allowed
    is_explained, spans = usual <= tuned.misfit[0], _worst_spans(result._view_times[counted], ratios)
    if is_explained:
        fit = "The frames explain the views to their noise."
    else:
        fit = (
            f"The frames miss the views by {usual:.1f} times their noise, so fine detail may be false. The uncertainty "
            "and the residual show where. Check the axis, the angles and the flats, and whether the sample changes "
            "within half a turn. If the misfit was still falling, raise --iterations."
        )
    if spans:
        sentences.insert(
            0,
            f"The fit is worst at t = {spans}: a bad frame, or a very sudden change. Trust those frames less.",
        )
    if doubts:
        sentences = ["Flaws were found and left in.", *doubts, fit, *sentences]
    else:
        sentences.insert(0, fit)
    return " ".join(["Favourable." if is_explained and not doubts else "Adverse.", *sentences])
