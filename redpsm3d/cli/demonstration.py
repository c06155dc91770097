"""The demonstration: a simulated scan, its reconstruction, and both beside the truth."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..errors import InputError
from ..geometry.geometry import Geometry
from ..job.run import run_job
from ..options import Options
from ..projector.fbp import windowed_fbp
from ..results.compare.compare import compare
from ..results.drafts import destination, drafted
from ..results.report import charts
from ..results.report.pages import is_our_page
from ..results.report.preview import evenly_spaced
from ..results.report.report import report
from ..runtime.progress import Reporter
from ..scans.phantoms import Spheres, porous_ball, simulate
from ..scans.recording import FILL, Recording
from ..scans.saved import is_saved_scan
from ..scans.scan import open_scan
from .simulate import make_geometry

_PHOTONS, _VIEWS, _VIEWS_A_TURN = 3e3, 480, 120
_EARLIER_PHOTONS, _EARLIER_VIEWS = 5e4, 192
_SCORED_TIMES = 16
_PICTURED_TIMES = 5
_SIGNATURE = "redpsm3d demo"


def _is_picture(path: Path) -> bool:
    try:
        with Image.open(path, formats=["PNG"]) as image:
            return image.info.get("Software") == _SIGNATURE
    except OSError:
        return False


def _holds(path: Path, geometry: Geometry, first_view: NDArray[Any]) -> bool:
    saved = open_scan(path) if is_saved_scan(path) else None
    return (
        saved is not None
        and saved.geometry == geometry
        and np.allclose(saved.projections[:1, :], first_view, atol=1e-5)
    )


def _phantom_in(path: Path, recording: Recording, size: int, views: int | None) -> Spheres | None:
    """If the scan is a demo's. Earlier releases made a flawless one at golden angles, which can still be continued."""
    if _holds(path, recording.geometry, recording.line_integrals(0)):
        return recording.phantom
    phantom = porous_ball(earlier := make_geometry(size, views or _EARLIER_VIEWS))
    return (
        phantom
        if _holds(path, earlier, simulate(phantom, earlier, _EARLIER_PHOTONS).projections[:1, :])
        else None
    )


def _draw(path: Path, movies: dict[str, Callable[..., NDArray[Any]]], times: NDArray[np.float64]) -> None:
    """The first movie is the truth. The slice is the one in the middle half where it changes most."""
    truth = next(iter(movies.values()))
    start = truth(times[0], np.s_[:])
    change, quarter = np.abs(truth(times[-1], np.s_[:]) - start).sum(axis=(1, 2)), len(start) // 4
    z = quarter + int(change[quarter : len(start) - quarter].argmax())
    with charts.styled(1.6 * len(times) + 0.5, 1.6 * len(movies) + 0.25) as figure:
        grid = figure.subplots(len(movies), len(times), squeeze=False)
        for row, (name, movie) in zip(grid, movies.items(), strict=True):
            for axes, time in zip(row, times, strict=True):
                axes.imshow(movie(time, z), "gray", vmin=0, vmax=start.max(), interpolation="nearest")
                axes.set(xticks=[], yticks=[], frame_on=False)
            row[0].set_ylabel(name, color="#26313d")
        for axes, time in zip(grid[0], times, strict=True):
            axes.set_title(f"t = {time:.2f}")
        with drafted(path, _is_picture) as draft:
            figure.savefig(draft, format="png", dpi=110, metadata={"Software": _SIGNATURE})


def run_demo(folder: Path, size: int, views: int | None) -> None:
    """The scan is written first, so it shows whether a folder's other files are the demo's own."""
    paths = [folder / name for name in ("scan.zarr", "result.zarr", "report.html", "demo.png")]
    scan_path, result_path, page, picture = paths
    count = views or _VIEWS
    geometry = make_geometry(size, count, order="sequential", turns=max(count / _VIEWS_A_TURN, 1))
    phantom, reporter = porous_ball(geometry, fill=FILL), Reporter(True)
    recording = Recording(phantom, geometry, _PHOTONS, has_flaws=True)
    if taken := [path for path in paths if os.path.lexists(path)]:
        if (found := _phantom_in(scan_path, recording, size, views)) is None:
            raise InputError(
                f"{taken[0]} exists and is not from a demo of this size and these views. Choose another "
                "folder; nothing was changed."
            )
        phantom = found
        destination(page, is_our_page)
        destination(picture, _is_picture)
    else:
        reporter.say(
            "Simulating a ball whose pores drift and grow, in a scanner that blurs, shakes and loses its beam"
        )
        with drafted(destination(scan_path)) as draft:
            recording.as_scan().save(draft)
    scan = open_scan(scan_path)
    result = run_job(
        scan, result_path, Options(), reporter, {"path": str(scan_path.absolute()), "options": {}}
    )

    reporter.say("Scoring against the truth, and drawing")
    times = evenly_spaced(result.times, _SCORED_TIMES)
    truth = np.array([phantom.frame(time, geometry) for time in times])
    movies: dict[str, Callable[..., NDArray[Any]]] = {
        "Truth": lambda time, region: phantom.frame(time, geometry)[region]
    }
    lines = [f"PSNR against the truth, over whole volumes at {len(times)} times:"]
    methods: dict[str, Any] = {
        "redpsm3d": result.frame,
        "Corrected FDK": partial(windowed_fbp, result._calibration.applied(scan)),
        "Windowed FDK": partial(windowed_fbp, scan),
    }
    for name, movie in methods.items():
        psnr = compare(movie, truth, times=times, progress=False)["psnr"]
        lines.append(f"  {name:<14}{psnr:5.1f} dB")
        movies[f"{name}\n{psnr:.1f} dB"] = movie
    print(*lines, sep="\n", flush=True)
    _draw(picture, movies, evenly_spaced(result.times, _PICTURED_TIMES))
    report(result, page, scan=scan)
    print(f"Picture: {picture}\nReport:  {page} (open it in a browser)")
