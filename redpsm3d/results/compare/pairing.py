"""Lining up two movies of any kind, so that both are read by the same ``(t, z, y, x)`` regions."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from ...checks import finite_array
from ...errors import InputError
from ...storage.arrays import stored_header
from ...storage.stores import open_store
from ...storage.tiling import Region, shape_of
from ..excerpt import choose_times, shown
from ..result import Result, open_result
from .references import FORMATS, Stored, open_stored


@dataclass(frozen=True, eq=False)
class Frames:
    name: str
    source: Any
    """A ``Stored`` array, or a function of a time and a region."""
    times: Doubles
    shape: tuple[int, ...]
    reading_bytes: int

    def read(self, region: Region) -> Doubles:
        """Magnitudes, if the movie is complex."""
        if isinstance(self.source, Stored):
            array = self.source.array
            long = (part for part, size in zip(region, self.shape, strict=True) if size > 1)
            index = tuple(next(long) if size > 1 else slice(0, 1) for size in array.shape)
            values = self.source.coding.decode(np.asarray(array[index]).reshape(shape_of(region)))
        else:
            values = np.array([self.source(float(time), region[1:]) for time in self.times[region[0]]])
            if values.shape != shape_of(region):
                raise InputError(
                    f"{self.name} gave shape {values.shape[1:]} for the region {region[1:]}. "
                    "It must return just that part of the frame."
                )
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.name} holds NaN or infinite values, in or soon after frame {region[0].start}. "
                "Replace them; in a Zarr array they can mean that a chunk is missing."
            )
        return shown(values).astype(np.float64)


def _open(movie: Any, role: str, files: ExitStack) -> tuple[str, Any]:
    if isinstance(movie, str | os.PathLike):
        name = os.fspath(movie)
        if stored_header(open_store(name)).get("format") in ("result", "scan"):
            return name, open_result(name)
        movie, role = open_stored(name, files), name
    elif hasattr(movie, "shape") and hasattr(movie, "dtype") and not hasattr(movie, "frame"):
        movie = Stored(movie)
    if isinstance(movie, Stored):
        shape, dtype = tuple(movie.array.shape), np.dtype(movie.array.dtype)
        if dtype.kind not in "buifc" or not 2 <= len(shape) <= 4 or 0 in shape:
            raise InputError(f"{role} has shape {shape} and type {dtype}. Give {FORMATS}.")
    elif not callable(getattr(movie, "frame", movie)):
        raise InputError(f"{role} must be {FORMATS}, an array or a function, not {type(movie).__name__}.")
    return role, movie


def _grid(movies: list[Any], times: Any) -> tuple[Doubles, tuple[int, ...]]:
    """The times and the volume's shape. A result knows them best; an array of three axes is ``(t, y, x)``."""
    results = [movie for movie in movies if isinstance(movie, Result)]
    stored = [movie for movie in movies if isinstance(movie, Stored)]
    if times is None:
        times = next((movie.times for movie in stored if movie.times), None)
    if results:
        chosen = choose_times(results[0].times, times)
        return choose_times(results[-1].times, chosen), results[0].geometry.volume_shape
    if not stored:
        raise InputError("One of the two movies must be a result or an array, which gives their shape.")
    shape = max((tuple(movie.array.shape) for movie in stored), key=len)
    count, *volume = {2: (1, 1, *shape), 3: (shape[0], 1, *shape[1:]), 4: shape}[len(shape)]
    if times is None and len(stored) == 1:
        timed = [movie.times for movie in movies if not isinstance(movie, Stored) and hasattr(movie, "times")]
        if not timed:
            raise InputError("To compare a function with an array, give the times of the array's frames.")
        times = timed[0]
    given: NDArray[Any] = np.arange(count) if times is None else np.array(times)
    if isinstance(times, str):
        given = np.array(times.split(","))
    return finite_array(given, "times").reshape(-1), tuple(volume)


def pair(estimate: Any, reference: Any, times: Any, files: ExitStack) -> list[Frames]:
    opened = [_open(estimate, "The estimate", files), _open(reference, "The reference", files)]
    chosen, volume = _grid([movie for _, movie in opened], times)
    shape, paired = (len(chosen), *volume), []
    for name, movie in opened:
        source: Stored | Callable[..., Any] = getattr(movie, "frame", movie)
        own, reading = shape, 0
        if isinstance(movie, Stored):
            own, reading = tuple(movie.array.shape), movie.reading_bytes
        elif isinstance(movie, Result):
            if (slices := movie._record.finished_slices) is not None:
                raise InputError(
                    f"{name} is unfinished: only its first {slices} slices are there. Run its job again to "
                    "finish it, or export those slices and compare them."
                )
            own, reading = (len(chosen), *movie.geometry.volume_shape), movie._movie.rendering_bytes
        if own != shape and (len(own) == 4 or [n for n in own if n > 1] != [n for n in shape if n > 1]):
            raise InputError(
                f"{name} has shape {own}, but the comparison is over {shape} as (t, z, y, x). Both movies "
                "need the same voxels. If only the number of frames differs, give the array's times."
            )
        paired.append(Frames(name, source, chosen, shape, reading))
    return paired
