"""Compile the CUDA kernels with NVRTC, which needs no GPU, and print their registers and spills.

pip install nvidia-cuda-nvrtc
python benchmarks/cuda_resources.py
"""

import ctypes
import re
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from redpsm3d_kernels.cuda.backend import OPTIONS, SOURCES
from redpsm3d_kernels.cuda.programs import RANKS, Program

CAPABILITIES = (75, 80, 90)
MOTIONS = 3
PROGRAMS = [
    *(Program("columns", ranks) for ranks in RANKS),
    *(
        Program("points", ranks, motions, planar)
        for planar in (False, True)
        for motions in (0, MOTIONS)
        for ranks in RANKS
    ),
    *SOURCES,
]
_CUPY_ADDS = ("-ftz=true", "--device-as-default-execution-space")


@dataclass(frozen=True)
class Usage:
    registers: int
    local_bytes: int
    """The stack frame, which holds the spills and any array that is not in registers."""
    spilled_bytes: int
    shared_bytes: int


@cache
def load_nvrtc() -> ctypes.CDLL | None:
    """From NVIDIA's wheel for CUDA 12 or 13."""
    for root in sys.path:
        for library in sorted(Path(root).glob("nvidia/*/lib/libnvrtc.so.*")):
            for builtins in library.parent.glob("libnvrtc-builtins.so.*"):
                ctypes.CDLL(str(builtins))  # NVRTC will ask for it by name
            return ctypes.CDLL(str(library))
    return None


def compile_for(program: Program, capability: int) -> dict[str, Usage]:
    """What each kernel uses. A warning counts as an error."""
    nvrtc, handle, size = load_nvrtc(), ctypes.c_void_p(), ctypes.c_size_t()
    assert nvrtc is not None
    options = (*OPTIONS, *_CUPY_ADDS, f"-arch=sm_{capability}", "--ptxas-options=-v", "--no-cache")
    nvrtc.nvrtcCreateProgram(ctypes.byref(handle), program.code.encode(), b"kernels.cu", 0, None, None)
    status = nvrtc.nvrtcCompileProgram(
        handle, len(options), (ctypes.c_char_p * len(options))(*map(str.encode, options))
    )
    nvrtc.nvrtcGetProgramLogSize(handle, ctypes.byref(size))
    text = ctypes.create_string_buffer(size.value)
    nvrtc.nvrtcGetProgramLog(handle, text)
    nvrtc.nvrtcDestroyProgram(ctypes.byref(handle))
    log = text.value.decode()
    if status or "warning" in log:
        raise RuntimeError(f"{program} does not compile cleanly for sm_{capability}:\n{log}")
    return {part.partition("'")[0]: _usage(part) for part in log.split("Compiling entry function '")[1:]}


def _usage(log: str) -> Usage:
    registers, local, spilled = (
        int(re.findall(rf"(\d+) {name}", log)[0])
        for name in ("registers", "bytes stack frame", "bytes spill stores")
    )
    return Usage(registers, local, spilled, sum(map(int, re.findall(r"(\d+) bytes smem", log))))


def main() -> None:
    if (nvrtc := load_nvrtc()) is None:
        sys.exit("NVRTC is missing: pip install nvidia-cuda-nvrtc")
    major, minor = ctypes.c_int(), ctypes.c_int()
    nvrtc.nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    rows: dict[str, dict[int, list[Usage]]] = {}
    for program in PROGRAMS:
        layout = {"columns": "upright", "points": "planar" if program.planar else "general"}.get(
            program.source
        )
        for capability in CAPABILITIES:
            for kernel, usage in compile_for(program, capability).items():
                name = ", ".join(filter(None, (layout, "moving" * bool(program.motions), kernel)))
                rows.setdefault(name, {}).setdefault(capability, []).append(usage)
    print(f"NVRTC {major.value}.{minor.value}. Registers a thread for K = {' / '.join(map(str, RANKS))}.\n")
    heads = [f"{capability / 10:.1f}" for capability in CAPABILITIES]
    print(f"| Kernel | {' | '.join(heads)} | Most spilled, bytes | Shared, bytes |")
    print("| --- " * (len(heads) + 3) + "|")
    for name, found in rows.items():
        registers = " | ".join(" / ".join(str(usage.registers) for usage in row) for row in found.values())
        usages = [usage for row in found.values() for usage in row]
        spilled, shared = max(u.spilled_bytes for u in usages), max(u.shared_bytes for u in usages)
        print(f"| {name} | {registers} | {spilled} | {shared} |")


if __name__ == "__main__":
    main()
