"""Writing a result in the formats that other programs open."""

import math
import numbers
import os
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ...errors import InputError, InputWarning
from ...options import format_size
from ...storage.tiling import choose_box
from ..budget import Budget
from ..drafts import check_room, destination, drafted
from ..excerpt import (
    FROM_VIEWS,
    MATCHED,
    QUANTITIES,
    Excerpt,
    as_result,
    choose_times,
    resolved_among,
    steps_among,
)
from ..result import Result
from .coding import DTYPES, FLOATS, Coding, value_range

_FORMAT_OF = {
    ".zarr": "ome-zarr",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".vtkhdf": "vtkhdf",
    ".gif": "gif",
    ".webp": "webp",
    ".apng": "apng",
    ".png": "apng",
    ".mp4": "mp4",
}
_VOLUMES = ("ome-zarr", "tiff", "tiff-folders", "vtkhdf")
_TIME_UNITS = ("millisecond", "second", "minute", "hour")
_MOVIE_FRAMES = 200
_LARGE = 1 << 30  # bytes, above which smaller forms are suggested


def export(
    result: Result | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    times: Any = None,
    frames: int | str | None = None,
    region: Any = None,
    quantity: str = "value",
    scan: Any = None,
    mesh: int | None = None,
    time_unit: str | None = None,
    fps: float = 20,
    limits: tuple[float, float] | str | None = None,
    dtype: Any = "float32",
    compress: bool = False,
    memory: int | str | None = None,
    progress: bool = True,
) -> Path:
    """Write ``result`` to a new ``path``, a piece at a time, and return that path.

    Args:
        format: ``ome-zarr``, ``tiff``, ``tiff-folders`` (a folder of slices for each time), ``vtkhdf`` (for ParaView),
            or for a movie of a slice ``gif``, ``webp``, ``apng`` or ``mp4``. By default it follows the extension.
        times: numbers, or a range such as ``"2:5"`` for the measured times in it. By default all measured
            times; a movie has up to 200 evenly spaced frames.
        frames: this many evenly spaced times instead, over the span of ``times``. Or ``"resolved"``: only as
            many as the time resolution supports. Or ``"steps"``: one for each load step.
        region: ``(z, y, x)`` in voxels, such as ``np.s_[40, :, 100:200]``. A movie shows its middle slice.
        quantity: ``value`` (the magnitude, if complex), ``displacement`` in mm, ``strain``, ``change_time``
            (one volume), ``uncertainty``, the backprojected ``residual``, the value ``with_residual``, the value
            ``registered`` to the first frame, its ``match`` with that, ``real``, ``imaginary`` or ``phase``.
        scan: for ``change_time``, the uncertainty and the residual, as ``Result.change_time`` takes it; for the
            displacement and the strain, as ``Result.displacement`` does.
        mesh: for what comes from registering the frames, as ``Result.displacement`` takes it.
        time_unit: what the scan's times are in: ``millisecond``, ``second``, ``minute`` or ``hour``.
        fps, limits: a movie's frames a second, and the values shown as black and white.
        dtype: ``float32``, or ``uint16`` or ``uint8`` with ``value = offset + scale · number`` in the file's
            metadata, and 0 for NaN. They span ``limits`` and clip what is beyond; by default they span all values.
        compress: pack an OME-Zarr more tightly, without loss.
        memory: the budget, such as ``"1GiB"``.

    Example:
        >>> geometry = rp.Geometry.parallel(rp.golden_angles(24), (1, 16))
        >>> scan = rp.Scan(rp.project(np.ones((1, 16, 16)), geometry), geometry)
        >>> result = rp.reconstruct(scan, rank=2, motion="off", iterations=3, progress=False)
        >>> rp.export(result, "movie.tif", frames=5, progress=False).name
        'movie.tif'
        >>> rp.export(result, "small.ome.zarr", dtype="uint8", frames="resolved", compress=True).name
        'small.ome.zarr'
    """
    target = destination(path)
    kind = format or _FORMAT_OF.get(target.suffix.lower())
    if kind is None:
        raise InputError(
            f"The name {target.name} does not say which format to write. End it in one of "
            f"{', '.join(_FORMAT_OF)}, or give format."
        )
    _check_choice("format", kind, tuple(dict.fromkeys([*_VOLUMES, *_FORMAT_OF.values()])))
    _check_choice("quantity", quantity, QUANTITIES)
    _check_choice("time_unit", time_unit or "second", _TIME_UNITS)
    if not isinstance(fps, numbers.Real) or not 0.1 <= fps <= 50:
        raise InputError(f"fps must be from 0.1 to 50, not {fps!r}.")
    black_and_white, is_movie = _checked_limits(limits), kind not in _VOLUMES
    dtype = _checked_storage(kind, dtype, compress)

    result = as_result(result)
    is_timing = _checked_timing(quantity, is_movie, times, frames, scan)
    chosen = result.times[-1:] if is_timing else _chosen_times(result, times, frames, is_movie)
    box = choose_box(region, result._so_far().geometry.volume_shape)
    projections = (
        result._projections_from(scan) if is_timing or quantity in FROM_VIEWS else result._given(scan)
    )
    if projections is None and quantity.endswith("residual"):
        raise InputError(
            "The residual needs the scan, which must not be complex, and a result of its whole volume. "
            "Give scan (--scan SCAN)."
        )
    excerpt = Excerpt(result, chosen, box, quantity, time_unit, scan=projections, mesh=mesh)
    if mesh is not None and excerpt.channels == 1 and quantity not in MATCHED:
        raise InputError(
            f"mesh is for displacement, strain, registered and match, not {quantity}. Leave it out."
        )
    if excerpt.channels > 1 and result.settings["motion"] == "off" and not result._is_registered:
        _warn(f"This result has no motion field, so its {quantity} is zero. Reconstruct with motion on.")
    if is_timing and excerpt.time_origin:
        _warn(f"The times are too large for float32, so changes are counted from {excerpt.time_origin!r}.")
    if kind in ("ome-zarr", "tiff") and excerpt.time_step is None:
        _warn(
            f"The times are uneven, and {kind} has one time step. Its time axis counts frames, and the times "
            f"are listed in its metadata. For a calibrated axis, give frames (--frames {len(chosen)})."
        )

    iteration = result.settings["iterations"]
    if is_movie:
        _write_movie(excerpt, target, kind, float(fps), black_and_white, memory, progress)
    else:
        if progress and (advice := _smaller_forms(excerpt, kind, dtype, compress)):
            print(advice, file=sys.stderr)  # not a warning, which some programs treat as an error
        _write_volumes(excerpt, target, kind, dtype, black_and_white, compress, memory, progress)
    if result.settings["iterations"] != iteration:
        _warn(
            f"The result's job went on meanwhile, so {target} mixes iterations. Export again when it is done."
        )
    return target


def _chosen_times(result: Result, times: Any, frames: Any, is_movie: bool) -> Doubles:
    if isinstance(frames, str) and frames in ("resolved", "steps"):
        return (resolved_among if frames == "resolved" else steps_among)(result, times)
    chosen = choose_times(result.times, times, frames)
    if is_movie and frames is None and (times is None or (isinstance(times, str) and ":" in times)):
        return choose_times(result.times, chosen, min(len(chosen), _MOVIE_FRAMES))
    return chosen


def _smaller_forms(excerpt: Excerpt, kind: str, dtype: str, compress: bool) -> str:
    """For a large export, the options that would shrink it and are not in use."""
    size, count = excerpt.size * np.dtype(dtype).itemsize, len(excerpt.times)
    if size < _LARGE:
        return ""
    resolved, ways = len(resolved_among(excerpt.result, excerpt.times)), []
    if 2 * resolved <= count:
        ways.append(
            f"--frames resolved keeps the {resolved} of {count} frames that the time resolution supports"
        )
    if dtype == "float32":
        ways.append("--dtype uint16 halves it, and uint8 quarters it")
    if ways and not compress:
        ways.append("--compress packs it more tightly" + " as OME-Zarr" * (kind != "ome-zarr"))
    return f"This export holds {format_size(size)}. To shrink it: {'; '.join(ways)}." if ways else ""


def _write_volumes(
    excerpt: Excerpt,
    target: Path,
    kind: str,
    dtype: str,
    limits: tuple[float, float] | None,
    compress: bool,
    memory: Any,
    progress: bool,
) -> None:
    from . import hyperstack, ome, paraview, timing

    voxel_bytes = (ome if kind == "ome-zarr" or excerpt.phases else hyperstack).VOXEL_BYTES * excerpt.channels
    budget = Budget.of(memory, voxel_bytes, excerpt.reading_bytes, progress)
    size = excerpt.size * np.dtype(dtype).itemsize
    check_room(target, size * 4 // 3 if kind == "ome-zarr" else size)
    with drafted(target) as draft, ExitStack() as scratch:
        if excerpt.quantity == "change_time":
            excerpt = scratch.enter_context(timing.with_change_times(excerpt, memory, target.parent))
        coding = (
            FLOATS
            if dtype == "float32"
            else Coding.spanning(dtype, *(limits or value_range(excerpt, budget)))
        )
        if kind == "ome-zarr":
            ome.write_ome_zarr(excerpt, draft, target.name.partition(".")[0], budget, coding, compress)
        elif kind == "vtkhdf":
            paraview.write_vtkhdf(excerpt, draft, budget, coding)
        else:
            (hyperstack.write_hyperstack if kind == "tiff" else hyperstack.write_folders)(
                excerpt, draft, budget, coding
            )


def write_labels(excerpt: Excerpt, target: Path, memory: Any, progress: bool) -> None:
    """Each phase is stored as its number plus 1."""
    _write_volumes(
        excerpt, target, _FORMAT_OF[target.suffix.lower()], "uint8", (0, 254), False, memory, progress
    )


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
        memory,
        video.VOXEL_BYTES * (3 if excerpt.quantity == "strain" else 1),
        excerpt.reading_bytes,
        progress,
        film.held_bytes(kind),
        remedy,
    )
    with drafted(target) as draft:
        video.write_video(film, draft, kind, fps, limits, budget)


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def _checked_timing(quantity: str, is_movie: bool, times: Any, frames: Any, scan: Any) -> bool:
    """Whether the times of change are asked for."""
    if quantity != "change_time":
        if scan is not None and quantity not in (*FROM_VIEWS, "displacement", "strain"):
            raise InputError(
                "scan is for the quantity change_time, uncertainty, residual, displacement or strain, "
                f"not {quantity}. Leave it out."
            )
        return False
    if is_movie:
        raise InputError(
            "change_time is one volume, not a movie. Write a .tif or .ome.zarr; the report draws it."
        )
    if times is not None or frames is not None:
        raise InputError("change_time is one volume for the whole scan. Leave out times and frames.")
    return True


def _checked_storage(kind: str, dtype: Any, compress: Any) -> str:
    """The name of ``dtype``, which may also be one of NumPy's."""
    name = np.dtype(dtype).name if isinstance(dtype, type | np.dtype) else dtype
    _check_choice("dtype", name, DTYPES)
    if not isinstance(compress, bool | np.bool_):
        raise InputError(f"compress must be True or False, not {compress!r}.")
    if compress and kind != "ome-zarr":
        raise InputError(f"compress is for OME-Zarr, not {kind}. Leave it out, or write a .ome.zarr.")
    if name != "float32" and kind not in _VOLUMES:
        raise InputError(f"dtype is for volumes; {kind} always has 8 bits. Leave it out.")
    return str(name)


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
