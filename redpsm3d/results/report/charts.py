"""The report's figures, as data URLs. They use no pyplot, so a user's own figures are left alone."""

import base64
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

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


def displacement(preview: Preview, time: float, fields: dict[int, tuple[NDArray[Any], NDArray[Any]]]) -> str:
    """``fields`` has, for each slice, the displacement and whether a pixel lies in the sample."""
    sizes = {normal: np.linalg.norm(field, axis=0) for normal, (field, _) in fields.items()}
    largest = max(sizes[normal][inside].max(initial=0) for normal, (_, inside) in fields.items()) or 1
    with styled(11.4 if len(fields) > 1 else 5.6, 3.7 if len(fields) > 1 else 4.4) as figure:
        row = figure.subplots(1, len(fields), squeeze=False)[0]
        for axes, (normal, (field, inside)) in zip(row, fields.items(), strict=True):
            down, across = (axis for axis in range(3) if axis != normal)
            height, width = preview.extent[[down, across]]
            image = axes.imshow(
                np.ma.masked_array(sizes[normal], ~inside),
                "viridis",
                extent=(-width / 2, width / 2, height / 2, -height / 2),
                interpolation="none",
                aspect="equal" if 0.2 < height / width < 5 else "auto",
            )
            image.set_clim(0, largest)
            rows, columns = np.meshgrid(
                *(evenly_spaced(np.arange(size), _ARROWS + 1) for size in inside.shape), indexing="ij"
            )
            rows, columns = rows[inside[rows, columns]], columns[inside[rows, columns]]
            y, x = (
                ((rows + 0.5) / inside.shape[0] - 0.5) * height,
                ((columns + 0.5) / inside.shape[1] - 0.5) * width,
            )
            arrows = field[[across, down]][:, rows, columns] * max(width, height) / _ARROWS / largest
            axes.quiver(
                x,
                y,
                *arrows,
                angles="xy",
                scale_units="xy",
                scale=1,
                color="white",
                edgecolor="#26313d",
                linewidth=0.3,
            )
            axes.set(xlabel=f"{'zyx'[across]} (mm)", ylabel=f"{'zyx'[down]} (mm)", facecolor="#f1f3f6")
            axes.set_title(f"{'zyx'[normal]} = {preview.voxel(normal)}")
        figure.colorbar(image, ax=row, label=f"displacement by t = {time:.6g} (mm)", shrink=0.9)
        return _url(figure)
