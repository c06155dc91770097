"""Checks of an installation: its versions, and small problems that every device must get right."""

import platform
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib import metadata
from typing import Any, TypeVar

import numpy as np

from redpsm3d_kernels.protocol import Floats

from .._version import __version__
from ..geometry.geometry import Geometry
from ..model.motion.field import Deformation
from ..priors import Block, Step, load_denoiser
from ..priors.patch import PatchDenoiser
from ..projector.operator import Operator
from ..projector.projection import adjoint, forward, gradient, operator_in_memory
from ..runtime.scheduling import available_cores, local_threads
from ..solver.device_arrays import on_its_device
from ..storage.tiling import whole

T = TypeVar("T")

CASES = (
    "parallel beam",
    "cone beam",
    "tilted cone beam",
    "one slice",
    "cone beam, moving",
    "one slice, moving",
)
RANK = 4
_PACKAGES = ("numpy", "scipy", "numba", "torch", "zarr", "dask", "distributed")
_FEATURES = ("avx2", "fma", "avx512f", "avx512bf16", "amx-bf16", "neon", "sve")
TOLERANCE = 1e-3
_GRADIENT_TOLERANCE = 2e-2  # it jumps where a footprint's edge crosses a pixel's, which rounding decides
DENOISER_TOLERANCE = 2e-2  # of the noise removed; cuDNN multiplies in TF32


def versions() -> str:
    found = [f"{name} {metadata.version(name)}" for name in _PACKAGES]
    return ", ".join([f"redpsm3d {__version__}", f"Python {platform.python_version()}", *found])


def describe_cpu() -> str:
    """As Numba's compiler sees it."""
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on every system
        features = {}
    vectors = ", ".join(name for name in _FEATURES if features.get(name)) or "no wide vectors found"
    return f"{platform.machine()} {binding.get_host_cpu_name()}, {available_cores()} cores; {vectors}"


@dataclass(frozen=True)
class Outcome:
    seconds: tuple[float, ...]
    work: float
    """Voxel-views, or for the denoiser voxels."""
    error: float
    passed: bool


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    """The first call compiles."""
    work()
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def noise(shape: tuple[int, ...]) -> Floats:
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def difference(found: Any, expected: Any) -> float:
    return float(np.linalg.norm(np.ravel(found - expected)) / np.linalg.norm(np.ravel(expected)))


def _operator(case: str, size: int) -> Operator:
    angles, planar = np.linspace(0, 2 * np.pi, size, endpoint=False) + 0.1, case.startswith("one slice")
    shape = (1, 4 * size, 4 * size) if planar else (size, size, size)
    if "cone" in case:
        geometry = Geometry.cone(
            angles, shape[:2], source_to_axis=3 * size, source_to_detector=6 * size, volume_shape=shape
        )
    else:
        geometry = Geometry.parallel(angles, shape[:2], volume_shape=shape)
    if "tilted" in case:
        vectors = geometry.vectors.copy()
        vectors[:, 6:9] += 0.02 * vectors[:, 9:12]
        geometry = Geometry.from_vectors(vectors, shape[:2], shape, voxel_size=geometry.voxel_size)
    operator = operator_in_memory(geometry, noise((size, RANK)), 1)
    if "moving" not in case:
        return operator
    motion = Deformation(0.02 * noise((2, 2, 1, 4, 4) if planar else (2, 3, 4, 4, 4)).astype(float), 0.5)
    return replace(operator, motion=motion, phases=np.linspace(0, 1, size))


def check_kernels(case: str, device: str, size: int) -> Outcome:
    """Time projection and its adjoint on one thread. The error is the largest of the adjoint identity's and,
    for a GPU, the differences from the CPU."""
    reference = _operator(case, size)
    operator, volumes = replace(reference, device=device), noise((RANK, *reference.tiles.shape))
    with local_threads(1) as runner:
        views, there = _timed(partial(forward, operator, runner, volumes))
        smeared, back = _timed(partial(adjoint, operator, runner, views))
        energy = np.square(views, dtype=float).sum()
        errors, slope_error = [abs(np.multiply(volumes, smeared, dtype=float).sum() / energy - 1)], 0.0
        if device != "cpu":
            errors.append(difference(views, forward(reference, runner, volumes)))
            errors.append(difference(smeared, adjoint(reference, runner, views)))
            if operator.motion is not None:
                found, expected = (gradient(op, runner, volumes, views) for op in (operator, reference))
                slope_error = float(np.max(list(map(difference, found, expected))))
    error = float(np.max(errors))  # unlike max, this keeps a NaN
    passed = error < TOLERANCE and slope_error < _GRADIENT_TOLERANCE
    return Outcome((there, back), volumes[0].size * size, error if passed else error + slope_error, passed)


def check_denoiser(device: str, size: int) -> Outcome:
    """Time the default denoiser. The error is the difference from the CPU's answer in float32."""
    shape = (size, size, size)
    block, step = Block(noise((1, *shape)), (0, 0, 0), whole(shape)), Step(1.0, 0, 0, shape)  # type: ignore[arg-type]
    denoiser, reference = load_denoiser("patch", device), load_denoiser("patch", float32=True)
    assert isinstance(denoiser, PatchDenoiser) and reference is not None

    found, seconds = _timed(partial(on_its_device, denoiser, block, step))
    error = difference(found - block.frames, reference(block, step) - block.frames)
    return Outcome((seconds,), found.size, error, error < DENOISER_TOLERANCE)
