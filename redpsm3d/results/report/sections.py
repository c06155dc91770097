"""What each part of the report shows, as plain values for its template."""

from itertools import pairwise
from typing import Any

import matplotlib
import numpy as np
from numpy.typing import NDArray

from ...model.pacing import Pacing
from ...storage.arrays import read_table
from ..grey_levels import grey_limits, to_grey
from ..result import Result
from . import charts
from .pages import png
from .preview import Preview, evenly_spaced

_BASIS_FUNCTIONS = 8
_STEPS, _LARGEST_STEPS = 512, 4  # between knots, in the chart and as pictures
_TUNED = ("basis", "rank", "temporal_dim", "strength", "motion", "nonnegative")


def time_resolution(result: Result) -> dict[str, float]:
    movie = result._movie
    turns, time = Pacing.of(result.geometry, result._view_times).resolution(movie.clock, movie.basis.size)
    return {"turns": turns, "time": time}


def _signed_png(values: NDArray[np.float32], largest: float) -> str:
    colours = matplotlib.colormaps["RdBu_r"](to_grey(values, (-largest, largest)), bytes=True)
    return png(np.asarray(colours)[..., :3])


def changes(preview: Preview) -> dict[str, Any] | None:
    """For a local basis, whose volumes are the frames: how much changes from knot to knot, and the largest steps."""
    movie = preview.result._movie
    if movie.basis.kind != "local" or movie.basis.size == 1:
        return None
    middles = (np.arange(movie.basis.size) + 0.5) / movie.basis.size
    times = evenly_spaced(np.interp(middles, movie.clock.phases, movie.clock.instants), _STEPS + 1)
    frames = (preview.section(time, 0) for time in times)
    sizes = np.array([np.sqrt(np.mean((after - before) ** 2)) for before, after in pairwise(frames)])
    marked = np.sort(np.argsort(-sizes, kind="stable")[:_LARGEST_STEPS])
    steps = [preview.section(times[at + 1], 0) - preview.section(times[at], 0) for at in marked]
    largest = float(np.abs(steps).max()) or 1.0
    return {
        "chart": charts.changes(times, sizes, marked),
        "largest": largest,
        "aspect": preview.aspect(0),
        "cards": [
            {"start": times[at], "end": times[at + 1], "image": _signed_png(step, largest)}
            for at, step in zip(marked, steps, strict=True)
        ],
    }


def basis(preview: Preview) -> list[dict[str, Any]]:
    """For a global basis."""
    result, cards = preview.result, []
    if result._movie.basis.kind == "local":
        return []
    times = np.linspace(result.times[0], result.times[-1], 200 if len(result.times) > 1 else 1)
    weights = np.array([result._movie.weights(time) for time in times])
    for index in range(min(weights.shape[2], _BASIS_FUNCTIONS)):
        values = preview.basis(index)
        largest = grey_limits([np.abs(values)])[1]
        cards.append(
            {
                "image": _signed_png(values, largest),
                "aspect": preview.aspect(0),
                "largest": largest,
                "colour": charts.COLOURS[index],
                "chart": charts.temporal_function(
                    times, weights[:, :, index], charts.COLOURS[index], weights.shape[2] <= 2
                ),
            }
        )
    return cards


def fit(result: Result) -> dict[str, Any]:
    residuals = result._view_residuals
    return {
        "convergence": charts.convergence(result.history),
        "views": charts.view_residuals(residuals),
        "residual": result.history[-1]["residual"],
        "median": np.median(residuals),
        "worst": residuals.max(),
        "worst_view": residuals.argmax(),
    }


def settings(result: Result) -> list[dict[str, str]]:
    """Each setting, with where its value came from."""
    asked, used, rows = result._record.options, result.settings, []
    used["motion"] = (
        "followed by the prior" if used["follows_motion"] else used["motion"]
    )  # as the log has it
    for name in dict.fromkeys([*_TUNED, "denoiser", "iterations", *asked]):
        if (value := used.get(name)) is not None:
            automatic = name in _TUNED and asked.get(name) in (None, "auto")
            rows.append(
                {
                    "name": name,
                    "value": f"{value:.4g}" if isinstance(value, float) else str(value),
                    "origin": "automatic" if automatic else "",
                }
            )
    if "reference_used" in used:
        found = {
            "reference used": "yes" if used["reference_used"] else "no: it does not look like this sample",
            "reference shift": "{:.2f}, {:.2f}, {:.2f} voxels along z, y, x".format(*used["reference_shift"]),
            "reference grey scale": f"{used['reference_scale']:.4g}",
        }
        rows += [{"name": name, "value": value, "origin": "automatic"} for name, value in found.items()]
    return rows


def instrument(result: Result) -> dict[str, Any]:
    calibration, survey = result._calibration, (result._record.calibration or {}).get("survey")
    curves = (
        {}
        if calibration.shifts is None
        else dict(zip(("rows", "columns"), calibration.shifts.T, strict=True))
    )
    valid = read_table(result._store, survey["table"])[1] if survey and survey["rays_left_out"] else None
    return {
        "findings": calibration.findings,
        "shifts": curves
        and charts.by_view({name: curve for name, curve in curves.items() if curve.any()}, "shift (pixels)"),
        "weights": None
        if valid is None
        else charts.by_view({"": 100 * valid[:: len(valid) // len(result.geometry)]}, "rays that count (%)"),
    }
