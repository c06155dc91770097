"""The report's figures, as data URLs. They use no pyplot, so a user's own figures are left alone."""

import base64
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from .closeup import Closeup
from .preview import Preview, evenly_spaced

COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#555555"]
_POINTS = 1000  # in a curve
_ARROWS = 16  # along an edge
_STYLE = {
    "font.size": 10,
    "text.color": "#26313d",
    "axes.labelcolor": "#4a5866",
    "axes.edgecolor": "#b8c1cb",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "xtick.color": "#66727f",
    "ytick.color": "#66727f",
    "grid.color": "#e8ecf0",
    "legend.frameon": False,
    "svg.hashsalt": "redpsm3d",
}


def data_url(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


@contextmanager
def styled(width: float, height: float) -> Iterator[Figure]:
    with matplotlib.style.context(["default", _STYLE]):
        yield Figure((width, height), layout="constrained")


def _url(figure: Figure) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return data_url("svg+xml", file.getvalue())


def _axes(figure: Figure, x: str, y: str) -> Any:
    axes = figure.add_subplot(xlabel=x, ylabel=y, axisbelow=True)
    axes.grid(True)
    return axes


def convergence(history: Sequence[dict[str, float]]) -> str:
    entries = evenly_spaced(np.array(history), _POINTS)
    curves = {
        "residual": "misfit to the data",
        "dual_residual": "change of the frames",
        "primal_residual": "gap to the prior",
    }
    with styled(5.6, 3.1) as figure:
        axes = _axes(figure, "iteration", "relative size (%)")
        for (key, label), colour in zip(curves.items(), COLOURS, strict=False):
            if points := [(entry["iteration"], 100 * entry[key]) for entry in entries if entry[key] > 0]:
                axes.semilogy(
                    *np.transpose(points), label=label, color=colour, marker="." if len(entries) < 12 else ""
                )
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        low, high = axes.get_ylim()
        if axes.lines and high < 300 * low:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        if axes.lines:
            axes.legend()
        return _url(figure)


def view_residuals(residuals: Doubles) -> str:
    """Of many views, the worst of each run is drawn, so that none that stands out is lost."""
    runs = np.array_split(np.arange(len(residuals)), min(len(residuals), _POINTS))
    worst = np.array([run[residuals[run].argmax()] for run in runs])
    with styled(5.6, 3.1) as figure:
        axes = _axes(figure, "view", "residual (%)")
        axes.plot(worst, 100 * residuals[worst], ".", markersize=4, color=COLOURS[0])
        axes.set_ylim(0, 115 * residuals.max() or 1)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return _url(figure)


def by_view(curves: dict[str, Doubles], label: str) -> str:
    """Of many views, the least and the largest of each run are drawn."""
    with styled(5.6, 3.1) as figure:
        axes = _axes(figure, "view", label)
        for (name, values), colour in zip(curves.items(), COLOURS, strict=False):
            runs = np.array_split(np.arange(len(values)), min(len(values), _POINTS // 2))
            shown = np.unique([run[pick(values[run])] for run in runs for pick in (np.argmin, np.argmax)])
            axes.plot(shown, values[shown], ".", markersize=3, color=colour, label=name)
        if any(curves):
            axes.legend()
        return _url(figure)


def temporal_function(times: Doubles, weights: Doubles, colour: str, tall: bool) -> str:
    """``weights`` is ``(times, parts)``. An imaginary part is dashed."""
    with styled(2.6, 2.4 if tall else 1.35) as figure:
        axes = figure.add_subplot()
        axes.axhline(0, color="#d5dbe2", linewidth=0.8)
        for part, line in zip(weights.T, ("-", "--"), strict=False):
            axes.plot(times, part, line, color=colour, marker="." if len(times) < 12 else "")
        axes.tick_params(labelsize=8)
        axes.locator_params(nbins=4)
        return _url(figure)


def changes(times: Doubles, sizes: Doubles, marked: NDArray[np.int64]) -> str:
    """``sizes`` are those of the steps between ``times``."""
    with styled(11.4, 2.4) as figure:
        axes = _axes(figure, "time", "rms change (1/mm)")
        axes.stairs(sizes, times, fill=True, color=COLOURS[0], alpha=0.6)
        axes.plot(
            (times[marked] + times[marked + 1]) / 2, sizes[marked], "v", color=COLOURS[1], clip_on=False
        )
        return _url(figure)


def space_time(
    panels: dict[str, tuple[Doubles, NDArray[Any]]], width: float, limits: tuple[float, float]
) -> str:
    """Each panel is its times, and a line at each of them. ``width`` is in mm."""
    with styled(11.4, 3.4) as figure:
        row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for axes, (title, (times, lines)) in zip(row, panels.items(), strict=True):
            nearest = np.abs(np.linspace(times[0], times[-1], 512)[:, None] - times).argmin(axis=1)
            extent = (times[0], times[-1], width / 2, -width / 2)
            image = axes.imshow(lines[nearest].T, "gray", aspect="auto", extent=extent, interpolation="none")
            image.set_clim(*limits)
            axes.set(title=title, xlabel="time")
        row[0].set_ylabel("x (mm)")
        return _url(figure)


def _maps(
    figure: Figure,
    view: Preview | Closeup,
    images: dict[int, NDArray[Any]],
    colours: str,
    limits: tuple[float, float],
    label: str,
) -> list[Any]:
    """A panel for each slice, with one colour bar. NaN is left clear."""
    row = list(figure.subplots(1, len(images), squeeze=False)[0])
    for axes, (normal, values) in zip(row, images.items(), strict=True):
        (top, bottom), (left, right) = np.delete(view.bounds, normal, axis=0)
        image = axes.imshow(
            values,
            colours,
            extent=(left, right, bottom, top),
            interpolation="none",
            aspect="equal" if 0.2 < (bottom - top) / (right - left) < 5 else "auto",
            clim=limits,
        )
        down, across = (name for name in "zyx" if name != "zyx"[normal])
        axes.set(xlabel=f"{across} (mm)", ylabel=f"{down} (mm)", facecolor="#f1f3f6")
        axes.set_title(f"{'zyx'[normal]} = {view.voxel(normal)}")
    figure.colorbar(image, ax=row, label=label, shrink=0.9)
    return row


def _size(panels: int) -> tuple[float, float]:
    return (11.4, 3.7) if panels > 1 else (5.6, 4.4)


def displacement(view: Preview | Closeup, time: float, fields: dict[int, NDArray[Any]]) -> str:
    """``fields`` has the displacement in each slice, and NaN outside the sample."""
    sizes = {normal: np.linalg.norm(field, axis=0) for normal, field in fields.items()}
    largest = max(np.nanmax(size) for size in sizes.values()) or 1
    with styled(*_size(len(fields))) as figure:
        row = _maps(figure, view, sizes, "viridis", (0, largest), f"displacement by t = {time:.6g} (mm)")
        for axes, (normal, field) in zip(row, fields.items(), strict=True):
            down, across = (axis for axis in range(3) if axis != normal)
            (top, left), (height, width) = (
                view.bounds[[down, across], 0],
                np.ptp(view.bounds[[down, across]], 1),
            )
            inside = ~np.isnan(sizes[normal])
            rows, columns = np.meshgrid(
                *(evenly_spaced(np.arange(size), _ARROWS + 1) for size in inside.shape), indexing="ij"
            )
            rows, columns = rows[inside[rows, columns]], columns[inside[rows, columns]]
            axes.quiver(
                left + (columns + 0.5) / inside.shape[1] * width,
                top + (rows + 0.5) / inside.shape[0] * height,
                *field[[across, down]][:, rows, columns] * max(width, height) / _ARROWS / largest,
                angles="xy",
                scale_units="xy",
                scale=1,
                color="white",
                edgecolor="#26313d",
                linewidth=0.3,
            )
        return _url(figure)


def coloured(
    view: Preview | Closeup,
    images: dict[int, NDArray[Any]],
    limits: tuple[float, float],
    label: str,
    greyed: dict[int, NDArray[np.bool_]] | None = None,
) -> str:
    with styled(*_size(len(images))) as figure:
        row = _maps(figure, view, images, "RdBu_r" if limits[0] < 0 else "magma", limits, label)
        for axes, hidden in zip(row, (greyed or {}).values(), strict=False):
            place = {"extent": axes.images[0].get_extent(), "aspect": axes.get_aspect()}
            axes.imshow(np.where(hidden, 0.6, np.nan), "gray", clim=(0, 1), interpolation="none", **place)
        return _url(figure)


def change_map(
    view: Closeup,
    times: dict[int, NDArray[Any]],
    span: tuple[float, float],
    frames: dict[int, NDArray[Any]],
    limits: tuple[float, float],
) -> str:
    """The ``times`` of change in colour, over the ``frames`` in grey."""
    with styled(*_size(len(times))) as figure:
        row = _maps(figure, view, times, "turbo", span, "time of the main change")
        for axes, frame in zip(row, frames.values(), strict=True):
            place = {"extent": axes.images[0].get_extent(), "aspect": axes.get_aspect()}
            axes.imshow(frame, "gray", clim=limits, interpolation="none", alpha=0.45, zorder=-1, **place)
        return _url(figure)


def changed_volume(times: Doubles, volumes: Doubles, narrow: bool) -> str:
    with styled(*((5.6, 4.4) if narrow else (11.4, 2.6))) as figure:
        axes = _axes(figure, "time", "changed volume (mm³)")
        axes.plot(times, volumes, color=COLOURS[0])
        axes.set_ylim(bottom=0)
        return _url(figure)


def write_curves(path: Path, columns: dict[str, Doubles]) -> None:
    """Those of ``measure``, with their errors as bands."""
    times, fractions = columns["time"], [name for name in columns if re.fullmatch(r"fraction_\d+", name)]
    with styled(9.6, 3.6) as figure:
        left, right = figure.subplots(1, 2)
        for axes, names, label in (
            (left, ["mean"], "mean (1/mm)"),
            (right, fractions, "fraction of the voxels"),
        ):
            for name, colour in zip(names, cycle(COLOURS)):
                values, error = columns[name], columns[f"{name}_error"]
                axes.plot(times, values, ".-", color=colour, label=name.replace("fraction_", "phase "))
                axes.fill_between(
                    times, values - error, values + error, color=colour, alpha=0.25, linewidth=0.5
                )
            axes.set(xlabel="time", ylabel=label, axisbelow=True)
            axes.grid(True)
        right.set_ylim(bottom=0)
        right.legend()
        figure.savefig(path, format="png", dpi=150)
