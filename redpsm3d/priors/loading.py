"""From the ``denoiser`` option to a denoiser."""

import functools
import hashlib
import os
import re
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, cast

from ..errors import InputError
from .function import FunctionDenoiser
from .image import ImageDenoiser
from .learned import LearnedDenoiser
from .patch import GRIDS, PatchDenoiser
from .protocol import Denoiser
from .tv import TotalVariation
from .weights import SHIPPED, read_weights

DenoiserSpec: TypeAlias = str | os.PathLike[str] | Denoiser | Callable[..., Any]

_CLASSICAL = {"tv": TotalVariation(), "tv-st": TotalVariation(time_weight=1.0), "none": None}
_CACHE_LOCK = threading.Lock()


def load_denoiser(
    spec: DenoiserSpec, device: str = "cpu", *, grids: int = GRIDS, float32: bool = False
) -> Denoiser | None:
    """The denoiser for ``patch``, ``image``, ``tv``, ``tv-st``, ``none``, a weights file or a callable.

    Weights are checked now and read once a process; PyTorch, if needed, is imported on the first call. ``grids``
    is the number of patches over each voxel, and ``float32`` declines bfloat16 on a CPU that has it.
    """
    if not re.fullmatch(r"cpu|cuda(:\d+)?", str(device)):
        raise InputError(f"device must be 'cpu' or 'cuda', not {device!r}.")
    if callable(spec):
        complete = callable(getattr(spec, "halo", None)) and hasattr(spec, "couples_time")
        return cast(Denoiser, spec) if complete else FunctionDenoiser(spec)
    if isinstance(spec, str) and spec in _CLASSICAL:
        return cast(Denoiser | None, _CLASSICAL[spec])  # frozen, and the protocol's attributes are not
    path = weights_path(spec)
    status = path.stat()
    with _CACHE_LOCK:
        return _load_network(path, (status.st_mtime_ns, status.st_size), str(device), grids, float32)


def is_network(spec: DenoiserSpec) -> bool:
    """Whether this is a learned denoiser. On a GPU, those run in PyTorch."""
    return isinstance(load_denoiser(spec), LearnedDenoiser)


def uses_torch(spec: DenoiserSpec) -> bool:
    """Whether calling this denoiser on a CPU imports PyTorch, which takes memory in every process."""
    denoiser = load_denoiser(spec)
    return isinstance(denoiser, LearnedDenoiser) and denoiser.needs_torch


def denoiser_identity(spec: DenoiserSpec) -> str:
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


@functools.lru_cache(maxsize=8)
def _load_network(path: Path, stamp: tuple[int, int], device: str, grids: int, float32: bool) -> Denoiser:
    """``stamp`` makes a file that was replaced a new entry."""
    weights = read_weights(path)
    if weights.architecture.mode == "patch":
        return PatchDenoiser(weights, device, grids, float32)
    return ImageDenoiser(weights, device, float32)
