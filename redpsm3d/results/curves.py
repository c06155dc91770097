"""Curves against time: a region's mean, and the fractions of its phases."""

import csv
import numbers
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ..constants import TUNED
from ..errors import InputError
from ..storage.tiling import choose_box, corner_of, shape_of, shifted
from .budget import Budget
from .drafts import destination, drafted
from .excerpt import Excerpt, as_result, choose_times, resolved_among, steps_among
from .export.export import write_labels
from .measures.phases import MOST_PHASES, Phases, opened_mask
from .result import Result

_VOXEL_BYTES = 96


def measure(
    result: Result | str | os.PathLike[str],
    path: str | os.PathLike[str] | None = None,
    *,
    region: Any = None,
    mask: Any = None,
    thresholds: Any = None,
    phases: int | None = None,
    times: Any = None,
    frames: int | str | None = None,
    labels: str | os.PathLike[str] | None = None,
    memory: int | str | None = None,
    progress: bool = True,
) -> dict[str, Doubles]:
    """A region's mean and the fractions of its phases against time, with their errors.

    The columns are ``time``, ``mean`` in 1/mm, ``fraction_0`` for the darkest phase, ``fraction_1`` and so on; then
    ``mean_error``, each ``fraction_K_error``, and each ``threshold_K``.

    Args:
        path: a new CSV file. A plot is written beside it, as PNG.
        region: ``(z, y, x)`` in voxels, as for ``export``.
        mask: an array or a volume's file, of the result's shape or the region's, or one slice for all. Only voxels
            where it is above 0 count.
        thresholds: rising values in 1/mm. Phase 0 is what lies below the first.
        phases: instead, the number of phases to find thresholds for (default: 2). A voxel on the boundary
            between two phases is then never given to a third, whose grey lies between theirs.
        times, frames: as for ``export``. By default, as many as the time resolution supports.
        labels: a new ``.tif`` or ``.ome.zarr`` for each voxel's phase, counted from 1, with 0 outside the mask.
        memory: the budget, such as ``"1GiB"``.

    Example:
        >>> geometry = rp.Geometry.parallel(rp.golden_angles(48), (1, 16))
        >>> scan = rp.Scan(rp.project(np.pad(np.ones((8, 8)), 4), geometry), geometry)
        >>> result = rp.reconstruct(scan, rank=1, motion="off", iterations=8, progress=False)
        >>> rp.measure(result, thresholds=0.5, times=[10, 30])["fraction_1"].tolist()
        [0.25, 0.25]
    """
    table = None if path is None else destination(path)
    if table and table.suffix.lower() != ".csv":
        raise InputError(f"{table} must end in .csv.")
    plot, volume = (
        table and destination(table.with_suffix(".png")),
        None if labels is None else destination(labels),
    )
    if volume and volume.suffix.lower() not in (".zarr", ".tif", ".tiff"):
        raise InputError(f"{volume} must end in .ome.zarr or .tif.")
    cuts, result = _checked_thresholds(thresholds, phases), as_result(result)
    chosen, box = (
        _chosen_times(result, times, frames),
        choose_box(region, result._so_far().geometry.volume_shape),
    )
    budget = Budget.of(memory, _VOXEL_BYTES, result._movie.rendering_bytes, progress)
    with opened_mask(mask, box, result.geometry.volume_shape) as inside, ExitStack() as drafts:
        tiles = budget.tiles(shape_of(box), (1, 1, 1))
        if not any(inside(shifted(tile, corner_of(box))).any() for tile in tiles):
            raise InputError("The mask leaves no voxel of the region. It counts where it is above 0.")
        found, sums = Phases.of(result._frames(result._movie), box, inside, cuts), list[Doubles]()

        def in_tile(index: int) -> Doubles:
            return found.sums(chosen[index // len(tiles)], shifted(tiles[index % len(tiles)], corner_of(box)))

        budget.run(in_tile, len(chosen) * len(tiles), "Measuring", sums.append)
        columns = _columns(chosen, np.reshape(sums, (len(chosen), len(tiles), 4, -1)).sum(axis=1), found)
        if table and plot:
            from .report.charts import write_curves

            _write_table(drafts.enter_context(drafted(table)), columns)
            write_curves(drafts.enter_context(drafted(plot)), columns)
        if volume:
            write_labels(Excerpt(result, chosen, box, "labels", None, phases=found), volume, memory, progress)
    return columns


def _checked_thresholds(thresholds: Any, phases: Any) -> Doubles | int:
    if thresholds is None or (isinstance(thresholds, str) and thresholds == "auto"):
        if phases is not None and not (
            isinstance(phases, numbers.Integral) and 2 <= int(phases) <= MOST_PHASES
        ):
            raise InputError(f"phases must be a whole number from 2 to {MOST_PHASES}, not {phases!r}.")
        return int(phases or 2)
    try:
        cuts = np.atleast_1d(
            np.array(thresholds.split(",") if isinstance(thresholds, str) else thresholds, float)
        )
    except (TypeError, ValueError):
        cuts = np.empty(0)
    if (
        cuts.ndim != 1
        or not 0 < len(cuts) < MOST_PHASES
        or not np.isfinite(cuts).all()
        or (np.diff(cuts) <= 0).any()
    ):
        raise InputError(
            f"thresholds must be up to {MOST_PHASES - 1} rising values in 1/mm, such as 0.02,0.05, not {thresholds!r}."
        )
    if phases not in (None, len(cuts) + 1):
        raise InputError(
            f"{len(cuts)} thresholds make {len(cuts) + 1} phases, not {phases}. Give one or the other."
        )
    return cuts


def _chosen_times(result: Result, times: Any, frames: Any) -> Doubles:
    is_span = times is None or (isinstance(times, str) and ":" in times)
    if frames == "steps":
        return steps_among(result, times)
    if frames == "resolved" or (frames is None and is_span):
        return resolved_among(result, times)
    return choose_times(result.times, times, frames)


def _columns(times: Doubles, sums: Doubles, phases: Phases) -> dict[str, Doubles]:
    counts, totals, doubtful, rims = sums.transpose(1, 2, 0)
    voxels, frames = counts.sum(axis=0), phases.frames
    mean_error = np.hypot(frames.noise / np.sqrt(voxels), TUNED.belief.model_error * frames.level)
    errors = (doubtful / 2 + np.abs(rims)) / voxels
    return (
        {"time": np.array(times, float), "mean": totals.sum(axis=0) / voxels}
        | {f"fraction_{at}": count / voxels for at, count in enumerate(counts)}
        | {"mean_error": mean_error}
        | {f"fraction_{at}_error": error for at, error in enumerate(errors)}
        | {f"threshold_{at}": np.full(len(times), cut) for at, cut in enumerate(phases.thresholds)}
    )


def _write_table(path: Path, columns: dict[str, Doubles]) -> None:
    """Only numbers and these names, so a spreadsheet finds nothing to run."""
    with path.open("w", newline="", encoding="ascii") as file:
        csv.writer(file).writerows([list(columns), *np.column_stack(list(columns.values())).tolist()])
