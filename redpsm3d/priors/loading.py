"""From the ``denoiser`` option to a denoiser."""

import functools
import hashlib
import os
import re
import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, cast

from ..constants import TUNED
from ..errors import InputError
from .function import FunctionDenoiser
from .image import ImageDenoiser
from .learned import LearnedDenoiser
from .patch import GRIDS, PatchDenoiser
from .protocol import Denoiser
from .resting import SegmentDenoiser
from .through_time import GUIDE_FRAMES, PAIR_LEVEL, MovieDenoiser, SpaceTime, Windowed
from .tv import TotalVariation
from .weights import SHIPPED, SHIPPED_PAIR, SHIPPED_REST, read_weights

DenoiserSpec: TypeAlias = str | os.PathLike[str] | Denoiser | Callable[..., Any]

_CLASSICAL = {"tv": TotalVariation(), "tv-st": TotalVariation(time_weight=1.0), "none": None}
_CACHE_LOCK = threading.Lock()
_LEFT_BY_TIME = 0.4
"""Of the noise, after a network that was trained on slices has seen the planes through time."""


def load_denoiser(
    spec: DenoiserSpec, device: str = "cpu", *, grids: int = GRIDS, float32: bool = False
) -> Denoiser | None:
    """The denoiser for ``patch``, ``image``, ``tv``, ``tv-st``, ``none``, a weights file or a callable.

    Weights are checked now and read once a process; PyTorch, if needed, is imported on the first call. ``grids``
    is the number of patches over each voxel, and ``float32`` declines bfloat16 on a CPU that has it.
    """
    if not re.fullmatch(r"cpu|cuda(:\d+)?", str(device)):
        raise InputError(f"device must be 'cpu' or 'cuda', not {device!r}.")
    if isinstance(spec, LearnedDenoiser):
        return cast(Denoiser, spec if device == "cpu" else spec.on(str(device)))
    if callable(spec):
        complete = callable(getattr(spec, "halo", None)) and hasattr(spec, "couples_time")
        return cast(Denoiser, spec) if complete else FunctionDenoiser(spec)
    if isinstance(spec, str) and spec in _CLASSICAL:
        return cast(Denoiser | None, _CLASSICAL[spec])  # frozen, and the protocol's attributes are not
    path = weights_path(spec)
    network = _cached_network(path, str(device), grids, float32)
    if network.weights.architecture.guides:
        raise InputError(
            f"{path} works only as one of a pair. Choose 'patch', or a file made by `redpsm3d train`."
        )
    return network


def load_movie_denoiser(spec: DenoiserSpec | MovieDenoiser, device: str = "cpu") -> MovieDenoiser:
    """The denoiser for a local basis. A network works on planes through time too; ``patch`` is a pair for that."""
    if isinstance(spec, SpaceTime):
        return (
            spec if device == "cpu" else replace(spec, time=spec.time.on(device), space=spec.space.on(device))
        )
    if isinstance(spec, str) and spec == "patch":
        time, space = (_cached_network(path, device, GRIDS, False) for path in SHIPPED_PAIR)
        return SpaceTime(time, space, PAIR_LEVEL)
    denoiser = load_denoiser(cast(DenoiserSpec, spec), device)
    assert denoiser is not None
    if isinstance(denoiser, PatchDenoiser) and denoiser.pair:
        return SpaceTime(denoiser.pair[0].on(device), denoiser.pair[1].on(device), PAIR_LEVEL)
    if isinstance(denoiser, LearnedDenoiser):
        return SpaceTime(denoiser, denoiser, _LEFT_BY_TIME)
    if isinstance(denoiser, TotalVariation):
        return Windowed(denoiser, denoiser.iterations * denoiser.couples_time)
    return Windowed(denoiser, GUIDE_FRAMES * denoiser.couples_time)


def load_segment_denoiser(spec: DenoiserSpec | MovieDenoiser, device: str = "cpu") -> SegmentDenoiser | None:
    """What takes over from ``load_movie_denoiser`` where matter rests: a patch network that can run in our kernel."""
    if isinstance(spec, str) and spec == "patch":
        return SegmentDenoiser(
            cast(PatchDenoiser, _cached_network(SHIPPED_REST, device, GRIDS, False)), TUNED.resting.caution
        )
    network = None if isinstance(spec, SpaceTime) else load_denoiser(cast(DenoiserSpec, spec), device)
    if isinstance(network, PatchDenoiser) and network.rest:
        return SegmentDenoiser(network.rest, TUNED.resting.caution)
    is_suited = isinstance(network, PatchDenoiser) and network.weights.architecture.fold == 2
    return SegmentDenoiser(cast(PatchDenoiser, network)) if is_suited else None


def is_network(spec: DenoiserSpec) -> bool:
    """Whether this is a learned denoiser. On a GPU, those run in PyTorch."""
    return isinstance(load_denoiser(spec), LearnedDenoiser)


def uses_torch(spec: DenoiserSpec) -> bool:
    """Whether calling this denoiser on a CPU imports PyTorch, which takes memory in every process."""
    denoiser = load_denoiser(spec)
    return isinstance(denoiser, LearnedDenoiser) and denoiser.needs_torch


def denoiser_identity(spec: DenoiserSpec, through_time: bool = False) -> str:
    """Changes when the denoiser does. A weights file may move; a callable is known by its name alone."""
    if isinstance(spec, PatchDenoiser | ImageDenoiser):
        name = f"patch, {spec.grids} grids" if isinstance(spec, PatchDenoiser) else "image"
        return f"{name} sha256:{hashlib.sha256(spec.weights.to_bytes()).hexdigest()[:16]}"
    if isinstance(spec, TotalVariation):
        return repr(spec)
    if callable(spec):
        function: Any = spec
        while isinstance(function, functools.partial):
            function = function.func
        named = function if hasattr(function, "__qualname__") else type(function)
        return f"callable {named.__module__}.{named.__qualname__}"
    if isinstance(spec, str) and spec in _CLASSICAL:
        return spec
    if through_time and isinstance(spec, str) and spec == "patch":
        return f"patch pair sha256:{hashlib.sha256(b''.join(map(Path.read_bytes, SHIPPED_PAIR))).hexdigest()[:16]}"
    with weights_path(spec).open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return f"{spec if spec in SHIPPED else 'file'} sha256:{digest}"


def weights_path(spec: object) -> Path:
    """The file of a shipped network, or the user's own."""
    if isinstance(spec, str) and spec in SHIPPED:
        return SHIPPED[spec]
    if isinstance(spec, str | os.PathLike) and os.path.isfile(path := os.path.expanduser(spec)):
        return Path(path).resolve()
    shown = os.fspath(spec) if isinstance(spec, os.PathLike) else spec
    names = ", ".join(map(repr, [*SHIPPED, *_CLASSICAL]))
    raise InputError(
        f"The denoiser {shown!r} is neither a file nor one of {names}. "
        "Choose one of those, or a file made by `redpsm3d train`."
    )


def _cached_network(path: Path, device: str, grids: int, float32: bool) -> PatchDenoiser | ImageDenoiser:
    status = path.stat()
    with _CACHE_LOCK:
        return _load_network(path, (status.st_mtime_ns, status.st_size), device, grids, float32)


@functools.lru_cache(maxsize=64)
def _load_network(
    path: Path, stamp: tuple[int, int], device: str, grids: int, float32: bool
) -> PatchDenoiser | ImageDenoiser:
    """``stamp`` makes a file that was replaced a new entry."""
    weights = read_weights(path)
    if weights.architecture.mode == "patch":
        return PatchDenoiser(weights, device, grids, float32)
    return ImageDenoiser(weights, device, float32)
