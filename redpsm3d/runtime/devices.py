"""Which processor runs the kernels, and what is missing when a GPU cannot."""

import json
import os
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, cast

from redpsm3d_kernels.protocol import Differentiable

from ..errors import InputError, InputWarning

if TYPE_CHECKING:
    from redpsm3d_kernels.cuda.backend import CudaBackend
    from redpsm3d_kernels.cuda.tensors import GpuArrays

_DEVICES = ("auto", "cpu", "cuda")
_EXTRA = "pip install '.[cuda]', in redpsm3d's source folder"
_MAKING, _THREAD = threading.RLock(), threading.local()
_PROOF = "from redpsm3d.runtime.devices import print_proof; print_proof({}, {})"


def take_gpu(index: int) -> None:
    """From now on, ``"cuda"`` means this GPU to the calling thread."""
    _THREAD.gpu = index


def own_device(device: str) -> str:
    index = getattr(_THREAD, "gpu", 0)
    return f"cuda:{index}" if device == "cuda" and index else device


def backend(device: str) -> Differentiable:
    """This process's projector for ``"cpu"``, ``"cuda"`` (by default the first visible GPU) or ``"cuda:N"``."""
    with _MAKING:  # two back ends for one GPU would put a thread's work on two streams
        return _make_backend(own_device(device))


def gpu_arrays(device: str) -> "GpuArrays":
    with _MAKING:
        return _make_arrays(cast("CudaBackend", backend(device)))


@cache
def _make_arrays(gpu: "CudaBackend") -> "GpuArrays":
    from redpsm3d_kernels.cuda.tensors import GpuArrays

    return GpuArrays(gpu)


@cache
def _make_backend(device: str) -> Differentiable:
    if device == "cpu":
        from redpsm3d_kernels.cpu import CpuBackend

        return CpuBackend()
    from redpsm3d_kernels.cuda.backend import CudaBackend

    return CudaBackend(int(device.partition(":")[2] or 0))


@dataclass(frozen=True)
class Gpu:
    name: str
    memory: int = field(compare=False)
    """All of it; or once it is proven, what other processes leave."""
    capability: tuple[int, int]
    identity: str
    """The same in every process of a machine, whatever CUDA_VISIBLE_DEVICES is."""


@dataclass(frozen=True)
class Hardware:
    """The GPUs that a process can use, or else why it has none."""

    gpus: tuple[Gpu, ...] = ()
    missing: str = ""
    was_expected: bool = True
    """Whether a GPU was: not without CuPy, nor if the user has hidden all."""


def find_gpus(torch: bool = False) -> Hardware:
    """``torch`` asks that PyTorch can use them too. No CUDA context is made, so no GPU memory is taken."""
    if find_spec("cupy") is None:
        return Hardware(missing=f"CuPy is not installed. Install it with: {_EXTRA}", was_expected=False)
    try:
        import cupy

        runtime = cupy.cuda.runtime
    except Exception as error:
        cause = error.__cause__ or error  # CuPy wraps it in a page of advice
        return Hardware(missing=f"CuPy cannot be imported ({cause}). Install it anew with: {_EXTRA}")
    try:
        if not (driver := runtime.driverGetVersion()):
            return Hardware(missing="No NVIDIA driver is loaded. Install one, and check it with nvidia-smi.")
        if driver // 1000 < (needed := runtime.runtimeGetVersion() // 1000):
            return Hardware(
                missing=f"The NVIDIA driver supports CUDA {driver // 1000}.{driver % 1000 // 10}, but CuPy "
                f"was built for CUDA {needed}. Update the driver, or install the CuPy for that CUDA."
            )
        found = [runtime.getDeviceProperties(index) for index in range(runtime.getDeviceCount())]
    except Exception as error:  # the runtime's own, or that of loading it
        return _no_device(f" ({error})")
    if not found:
        return _no_device("")
    gpus = tuple(
        Gpu(
            p["name"].decode(),
            p["totalGlobalMem"],
            (p["major"], p["minor"]),
            f"{p['pciBusID']} {p.get('uuid')}",
        )
        for p in found
    )
    missing = _compiler_fault(gpus) or (_torch_fault() if torch else "")
    return Hardware(missing=missing) if missing else Hardware(gpus)


def _no_device(cause: str) -> Hardware:
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    remedy = "Check nvidia-smi" if visible is None else f"CUDA_VISIBLE_DEVICES is {visible!r}: check it"
    missing = f"CUDA finds no device{cause}. {remedy}, and in a batch job or a container ask for a GPU."
    return Hardware(missing=missing, was_expected=visible != "")


def _compiler_fault(gpus: tuple[Gpu, ...]) -> str:
    import cupy

    try:
        version, oldest = cupy.cuda.nvrtc.getVersion(), divmod(min(cupy.cuda.nvrtc.getSupportedArchs()), 10)
    except Exception as error:
        return f"NVRTC, which compiles the kernels, cannot be loaded ({error}). Install it with: {_EXTRA}"
    for gpu in gpus:
        if gpu.capability < oldest:
            return (
                f"{gpu.name} has compute capability {gpu.capability[0]}.{gpu.capability[1]}, but NVRTC "
                f"{version[0]} needs {oldest[0]}.{oldest[1]}. Install CuPy for an older CUDA, or hide this "
                "GPU with CUDA_VISIBLE_DEVICES."
            )
    return ""


def _torch_fault() -> str:
    import torch

    if torch.version.cuda is None:
        cause = "is not a CUDA build"
    elif not torch.cuda.is_available():
        cause = f"was built for CUDA {torch.version.cuda} and cannot use this driver"
    else:
        return ""
    return (
        f"PyTorch {torch.__version__} {cause}, and the denoiser needs it. Install a CUDA build that suits "
        "the driver (see pytorch.org), or choose the denoiser 'tv'."
    )


def kernel_fault(index: int, torch: bool = False) -> str:
    """Why this GPU cannot run a small kernel, and with ``torch`` one of PyTorch's; or nothing if it can."""
    device = f"cuda:{index}" if index else "cuda"
    try:
        cast("CudaBackend", backend(device)).prove()
    except Exception as error:  # the compiler's, the driver's, or CuPy's own
        if "CUDA headers" in str(error):
            return f"CuPy cannot find the CUDA runtime's headers. Install them with: {_EXTRA}"
        return (
            f"GPU {index} cannot run a small kernel ({type(error).__name__}: {error}). See with nvidia-smi "
            "whether it is busy or full, or hide it with CUDA_VISIBLE_DEVICES."
        )
    try:
        if torch:
            gpu_arrays(device).prove()
    except Exception as error:
        return (
            f"PyTorch cannot run on GPU {index} ({type(error).__name__}: {error}). Install a build for this card "
            "(see pytorch.org), or choose the denoiser 'tv'."
        )
    return ""


def _free_bytes(index: int, torch: bool) -> int:
    """What this process holds for reuse counts as free."""
    import cupy

    with cupy.cuda.Device(index) as device:
        free = device.mem_info[0] + cupy.get_default_memory_pool().free_bytes()
    return int(free + (sys.modules["torch"].cuda.memory_reserved(index) if torch else 0))


def _proof(count: int, torch: bool) -> str | list[int]:
    """The first fault, or else each GPU's free memory."""
    fault = next(filter(None, (kernel_fault(index, torch) for index in range(count))), "")
    return fault or [_free_bytes(index, torch) for index in range(count)]


def print_proof(count: int, torch: bool) -> None:
    print(json.dumps(_proof(count, torch)))


def proven_gpus(torch: bool = False, most: int | None = None) -> Hardware:
    """The first ``most`` GPUs, once each has run a small kernel.

    Several may each be used by a worker, so they are tried in a process that ends and gives their memory back.
    """
    hardware = find_gpus(torch)
    gpus = hardware.gpus[:most]
    found = (_proof if len(gpus) < 2 else _proof_in_another_process)(len(gpus), torch)
    if isinstance(found, str):
        return Hardware(missing=found)
    return replace(
        hardware, gpus=tuple(replace(gpu, memory=free) for gpu, free in zip(gpus, found, strict=True))
    )


def _proof_in_another_process(count: int, torch: bool) -> str | list[int]:
    done = subprocess.run(
        [sys.executable, "-P", "-W", "ignore", "-c", _PROOF.format(count, torch)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        return (
            f"Trying the GPUs ended with status {done.returncode}. Run 'redpsm3d check' to see which fails."
        )
    return cast("str | list[int]", json.loads(done.stdout.splitlines()[-1]))


@contextmanager
def naming_a_full_gpu() -> Iterator[None]:
    """CuPy and PyTorch both call it ``OutOfMemoryError``."""
    try:
        yield
    except Exception as error:
        if type(error).__name__ != "OutOfMemoryError":
            raise
        raise InputError(
            "A GPU ran out of memory, perhaps as another program took some. What the job has committed is kept. Run it "
            "again to plan for what is free now, or give a smaller tile, fewer workers or the device 'cpu'."
        ) from error


def accept(requested: str, hardware: Hardware) -> tuple[Gpu, ...]:
    """The GPUs to use. ``auto`` falls back on the CPU, with a warning only if a GPU was expected."""
    if hardware.missing and requested == "cuda":
        raise InputError(f"The device 'cuda' cannot be used. {hardware.missing}")
    if hardware.missing and hardware.was_expected:
        message = f"Running on the CPU; the device 'cpu' silences this. {hardware.missing}"
        warnings.warn(message, InputWarning, stacklevel=2)
    return hardware.gpus


def choose_gpus(requested: str, torch: bool = False, most: int | None = None) -> tuple[Gpu, ...]:
    """This machine's GPUs for the option ``device``; none means the CPU."""
    if not isinstance(requested, str) or requested not in _DEVICES:
        raise InputError(f"device must be one of {', '.join(_DEVICES)}, not {requested!r}.")
    return () if requested == "cpu" else accept(requested, proven_gpus(torch, most))


def choose_device(requested: str) -> str:
    return "cuda" if choose_gpus(requested, most=1) else "cpu"
