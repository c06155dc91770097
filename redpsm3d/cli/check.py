"""Check the installation: versions, and the accuracy and speed of the CPU and of each GPU."""

import argparse
import sys
from functools import partial
from typing import Any

from ..errors import InputError

_SIZES = range(8, 257)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--device",
        choices=("auto", "cpu", "cuda"),
        default="auto",
        help="cuda insists on a GPU (default: auto)",
    )
    add("--size", type=int, help="edge of the test volume in voxels (default: 64 for the CPU, 128 for a GPU)")


def run(arguments: argparse.Namespace) -> None:
    from ..options import format_size
    from ..runtime.devices import Hardware, accept, find_gpus, kernel_fault
    from .installation import RANK, describe_cpu, versions

    if arguments.size is not None and arguments.size not in _SIZES:
        raise InputError(f"size must be from {_SIZES[0]} to {_SIZES[-1]}, not {arguments.size}.")
    hardware = Hardware(missing="Not looked for.") if arguments.device == "cpu" else find_gpus()
    if arguments.device == "cuda":
        accept("cuda", hardware)
    print(versions(), f"CPU: {describe_cpu()}", sep="\n")
    if hardware.missing:
        print(f"GPU: none. {hardware.missing}")
    print(f"\nOne thread, {RANK} volumes at once, transfers included. The first run must compile.")
    passed = _check("CPU", "cpu", arguments.size or 64, "")
    no_network = find_gpus(torch=True).missing if hardware.gpus else ""
    for index, gpu in enumerate(hardware.gpus):
        major, minor = gpu.capability
        title = f"GPU {index}: {gpu.name}, {format_size(gpu.memory)}, compute capability {major}.{minor}"
        if fault := kernel_fault(index, not no_network):
            print(f"\n{title}\n  FAILED. {fault}")
        passed &= not fault and _check(title, f"cuda:{index}", arguments.size or 128, no_network)
        if not (fault or no_network):
            passed &= _check_resident(index)
    if not passed:
        print("\nSome checks failed. Do not reconstruct on that device until they pass.", file=sys.stderr)
        raise SystemExit(1)
    print("\nAll checks passed.")


def _check(title: str, device: str, size: int, no_network: str) -> bool:
    from .installation import CASES, check_denoiser, check_kernels

    print(f"\n{title}\n  {'G voxel-views/s':<22}{'forward':>9}{'back':>9}{'error':>10}", flush=True)
    passed = [_line(case, partial(check_kernels, case, device, size), 1e9) for case in CASES]
    if no_network:
        print(f"  {'denoiser':<22}FAILED. {no_network}")
        return False
    return _line("denoiser, M voxels/s", partial(check_denoiser, device, size), 1e6) and all(passed)


def _check_resident(gpu: int) -> bool:
    from .resident_checks import CASES, check_job, check_resident

    passed = [_line(case, partial(check_resident, case, gpu), 1) for case in CASES]
    return (gpu > 0 or _line("a job with motion", partial(check_job, "cuda"), 1)) and all(passed)


def _line(name: str, check: Any, unit: float) -> bool:
    try:
        outcome = check()
    except Exception as error:  # a driver's or a compiler's: the other checks still tell something
        print(f"  {name:<22}FAILED. {type(error).__name__}: {error}", flush=True)
        return False
    speeds = "".join(f"{outcome.work / seconds / unit:9.3g}" for seconds in outcome.seconds)
    print(
        f"  {name:<22}{speeds:<18}{outcome.error:10.1e}  {'ok' if outcome.passed else 'FAILED'}", flush=True
    )
    return bool(outcome.passed)
