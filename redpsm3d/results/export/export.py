"""Writing a result in the formats that other programs open."""

import math
import numbers
import os
import warnings
from pathlib import Path
from typing import Any

from ...errors import InputError, InputWarning
from ..budget import Budget, rendering_bytes
from ..drafts import check_room, destination, drafted
from ..excerpt import QUANTITIES, Excerpt, as_result, choose_box, choose_times
from ..result import Result

_FORMAT_OF = {
    ".zarr": "ome-zarr",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".gif": "gif",
    ".webp": "webp",
    ".apng": "apng",
    ".png": "apng",
    ".mp4": "mp4",
}
_TIME_UNITS = ("millisecond", "second", "minute", "hour")
_MOVIE_FRAMES = 200


def export(
    result: Result | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    times: Any = None,
    frames: int | None = None,
    region: Any = None,
    quantity: str = "value",
    time_unit: str | None = None,
    fps: float = 20,
    limits: tuple[float, float] | str | None = None,
    memory: int | str | None = None,
    progress: bool = True,
) -> Path:
    """Write ``result`` to a new ``path``, a piece at a time, and return that path.

    Args:
        format: ``ome-zarr``, ``tiff``, or for a movie of a slice ``gif``, ``webp``, ``apng`` or ``mp4``.
            By default it follows the extension.
        times: numbers, or a range such as ``"2:5"`` for the measured times in it. By default all measured
            times; a movie has up to 200 evenly spaced frames.
        frames: this many evenly spaced times instead, over the span of ``times``.
        region: ``(z, y, x)`` in voxels, such as ``np.s_[40, :, 100:200]``. A movie shows its middle slice.
        quantity: ``value`` (the magnitude, if complex), ``displacement`` in mm, ``real``, ``imaginary``
            or ``phase``.
        time_unit: what the scan's times are in: ``millisecond``, ``second``, ``minute`` or ``hour``.
        fps, limits: a movie's frames a second, and the values shown as black and white.
        memory: the budget, such as ``"1GiB"``.

    Example:
        >>> geometry = rp.Geometry.parallel(rp.golden_angles(24), (1, 16))
        >>> scan = rp.Scan(rp.project(np.ones((1, 16, 16)), geometry), geometry)
        >>> result = rp.reconstruct(scan, rank=2, motion="off", iterations=3, progress=False)
        >>> rp.export(result, "movie.tif", frames=5, progress=False).name
        'movie.tif'
    """
    target = destination(path)
    kind = format or _FORMAT_OF.get(target.suffix.lower())
    if kind is None:
        raise InputError(
            f"The name {target.name} does not say which format to write. End it in one of "
            f"{', '.join(_FORMAT_OF)}, or give format."
        )
    _check_choice("format", kind, tuple(dict.fromkeys(_FORMAT_OF.values())))
    _check_choice("quantity", quantity, QUANTITIES)
    _check_choice("time_unit", time_unit or "second", _TIME_UNITS)
    if not isinstance(fps, numbers.Real) or not 0.1 <= fps <= 50:
        raise InputError(f"fps must be from 0.1 to 50, not {fps!r}.")
    black_and_white = _checked_limits(limits)

    result = as_result(result)
    chosen, is_movie = choose_times(result.times, times, frames), kind not in ("ome-zarr", "tiff")
    if is_movie and frames is None and (times is None or (isinstance(times, str) and ":" in times)):
        chosen = choose_times(result.times, chosen, min(len(chosen), _MOVIE_FRAMES))
    excerpt = Excerpt(
        result, chosen, choose_box(region, result._so_far().geometry.volume_shape), quantity, time_unit
    )
    if quantity == "displacement" and result.settings["motion"] == "off":
        _warn("This result has no motion field, so its displacement is zero. Reconstruct with motion on.")
    if not is_movie and excerpt.time_step is None:
        _warn(
            f"The times are uneven, and {kind} has one time step. Its time axis counts frames, and the times "
            f"are listed in its metadata. For a calibrated axis, give frames (--frames {len(chosen)})."
        )

    iteration = result.settings["iterations"]
    if is_movie:
        _write_movie(excerpt, target, kind, float(fps), black_and_white, memory, progress)
    else:
        _write_volumes(excerpt, target, kind, memory, progress)
    if result.settings["iterations"] != iteration:
        _warn(
            f"The result's job went on meanwhile, so {target} mixes iterations. Export again when it is done."
        )
    return target


def _write_volumes(excerpt: Excerpt, target: Path, kind: str, memory: Any, progress: bool) -> None:
    from . import hyperstack, ome

    voxel_bytes = (hyperstack.VOXEL_BYTES if kind == "tiff" else ome.VOXEL_BYTES) * excerpt.channels
    budget = Budget.of(memory, voxel_bytes, rendering_bytes(excerpt.result), progress)
    check_room(target, excerpt.nbytes if kind == "tiff" else excerpt.nbytes * 4 // 3)
    with drafted(target) as draft:
        if kind == "tiff":
            hyperstack.write_hyperstack(excerpt, draft, budget)
        else:
            ome.write_ome_zarr(excerpt, draft, target.name.partition(".")[0], budget)


def _write_movie(
    excerpt: Excerpt,
    target: Path,
    kind: str,
    fps: float,
    limits: tuple[float, float] | None,
    memory: Any,
    progress: bool,
) -> None:
    from . import video

    film = video.Film.of(excerpt)
    if kind == "mp4":
        video.ffmpeg()
    remedy = ", or choose a smaller region" + ", fewer frames or MP4" * (kind != "mp4")
    budget = Budget.of(
        memory, video.VOXEL_BYTES, rendering_bytes(excerpt.result), progress, film.held_bytes(kind), remedy
    )
    with drafted(target) as draft:
        video.write_video(film, draft, kind, fps, limits, budget)


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def _checked_limits(limits: Any) -> tuple[float, float] | None:
    if limits is None:
        return None
    try:
        low, high = map(float, limits.split(":") if isinstance(limits, str) else limits)
    except (TypeError, ValueError):
        low = high = 0
    if not -math.inf < low < high < math.inf:
        raise InputError(f"limits must be a low and a high value, such as 0:0.05, not {limits!r}.")
    return low, high


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
