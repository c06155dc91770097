"""What each part of the report shows, as plain values for its template."""

import io
import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import matplotlib
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from redpsm3d_kernels.protocol import Doubles

from ...model.pacing import Pacing
from ...scans.scan import Scan
from ...storage.arrays import read_table
from ..grey_levels import grey_limits, to_grey
from ..result import Result
from . import charts
from .preview import Preview, evenly_spaced, held_if_small

_LINES = 192  # in the x–t slice
_BASIS_FUNCTIONS = 8
_STEPS, _LARGEST_STEPS = 512, 4  # between knots, in the chart and as pictures
_TUNED = ("basis", "rank", "temporal_dim", "strength", "motion", "nonnegative")


@dataclass(frozen=True, eq=False)
class Slices:
    """One method's slices: for each normal, an array ``(time, row, column)``."""

    name: str
    times: Doubles
    stacks: dict[int, NDArray[np.float32]]


def result_slices(preview: Preview) -> Slices:
    times = preview.times()
    return Slices(
        "redpsm3d", times, {n: np.array([preview.section(t, n) for t in times]) for n in preview.normals}
    )


def fbp_name(scan: Scan) -> str:
    return (
        "Windowed FDK"
        if scan.geometry.mode == "cone" and scan.geometry.detector_shape[0] > 1
        else "Windowed FBP"
    )


def fbp_slices(preview: Preview, scan: Scan, times: Doubles) -> Slices:
    normals, count = preview.fbp_plan(len(times))
    scan, times = held_if_small(scan), evenly_spaced(times, count)
    return Slices(
        fbp_name(scan), times, {n: np.array([preview.fbp(scan, t, n) for t in times]) for n in normals}
    )


def limits_of(slices: Slices) -> tuple[float, float]:
    return grey_limits(evenly_spaced(stack, 8) for stack in slices.stacks.values())


def _png(pixels: NDArray[np.uint8]) -> str:
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "PNG")
    return charts.data_url("png", file.getvalue())


def _aspect(preview: Preview, normal: int) -> float:
    """Width over height. A sliver, such as a preview of a few rows, is stretched until it can be seen."""
    height, width = np.delete(preview.extent, normal)
    return float(np.clip(width / height, 1 / 3, 12))


def viewer(preview: Preview, methods: list[Slices], limits: tuple[float, float]) -> dict[str, Any]:
    """Each stack is one tall image, with its frames from top to bottom."""

    def panel(method: Slices, normal: int) -> dict[str, Any]:
        stack, width = method.stacks[normal], float(np.delete(preview.extent, normal)[1])
        power = 10 ** math.floor(math.log10(width / 4))
        bar = max(step * power for step in (1, 2, 5) if step * power <= width / 4)
        down, across = (name for name in "zyx" if name != "zyx"[normal])
        return {
            "title": f"{'zyx'[normal]} = {preview.voxel(normal)}",
            "axes": f"{across} → {down} ↓",
            "height": stack.shape[1],
            "width": stack.shape[2],
            "aspect": _aspect(preview, normal),
            "bar": {"label": f"{bar:g} mm", "percent": 100 * bar / width},
            "image": _png(np.concatenate([to_grey(frame, limits) for frame in stack])),
        }

    rows = [
        {
            "name": method.name,
            "times": method.times.tolist(),
            "panels": [panel(method, n) for n in method.stacks],
        }
        for method in methods
    ]
    return {"rows": rows, "limits": limits, "columns": len(methods[0].stacks)}


def space_time(preview: Preview, methods: list[Slices], limits: tuple[float, float]) -> dict[str, Any] | None:
    """Through the row that changes most."""
    if len(methods[0].times) == 1 or any(0 not in method.stacks for method in methods):
        return None
    row = int(methods[0].stacks[0].var(axis=0).sum(axis=1).argmax())
    times = evenly_spaced(preview.result.times, _LINES)
    panels = {methods[0].name: (times, np.array([preview.line(time, row) for time in times]))}
    panels |= {method.name: (method.times, method.stacks[0][:, row]) for method in methods[1:]}
    return {
        "chart": charts.space_time(panels, preview.extent[2], limits),
        "where": f"z = {preview.voxel(0)}, y = {preview.picks[1][row]}",
    }


def time_resolution(result: Result) -> dict[str, float]:
    movie = result._movie
    turns, time = Pacing.of(result.geometry, result._view_times).resolution(movie.clock, movie.basis.size)
    return {"turns": turns, "time": time}


def _signed_png(values: NDArray[np.float32], largest: float) -> str:
    colours = matplotlib.colormaps["RdBu_r"](to_grey(values, (-largest, largest)), bytes=True)
    return _png(np.asarray(colours)[..., :3])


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
        "aspect": _aspect(preview, 0),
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
                "aspect": _aspect(preview, 0),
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
