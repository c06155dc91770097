"""Run the CUDA back end without a GPU: its sources compiled by g++, behind a stand-in for CuPy."""

import platform
import shutil
import sys
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

from redpsm3d.runtime import devices

from . import arrays, compiler, streams


def _module(name, **members):
    module = ModuleType(name)
    module.__dict__.update(members, __spec__=ModuleSpec(name, None))
    return module


def make_modules(gpus=1, memory=16 << 30, taken=0):
    """The parts of cupy and cupyx that redpsm3d calls, with the same names and arguments."""
    runtime = SimpleNamespace(
        driverGetVersion=lambda: 12090,
        runtimeGetVersion=lambda: 12090,
        getDeviceCount=lambda: gpus,
        getDeviceProperties=lambda index: {
            "name": b"Emulated GPU",
            "totalGlobalMem": memory,
            "major": 8,
            "minor": 0,
            "uuid": bytes([index + 1]),
            "pciBusID": index,
        },
    )
    cuda = SimpleNamespace(
        runtime=runtime,
        nvrtc=SimpleNamespace(getVersion=lambda: (12, 9), getSupportedArchs=lambda: (75, 80, 90)),
        Device=type("Device", (streams.Device,), {"mem_info": (memory - taken, memory)}),
        Stream=streams.Stream,
        Event=streams.Event,
    )
    cupy = _module(
        "cupy",
        __version__="emulated",
        cuda=cuda,
        get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 0),
        RawModule=compiler.RawModule,
        empty=arrays.empty,
        zeros=arrays.zeros,
        from_dlpack=arrays.from_dlpack,
    )
    return cupy, _module("cupyx", empty_pinned=lambda shape, dtype: np.empty(shape, dtype))


@contextmanager
def emulated_cuda(**machine):
    """Within this, the device ``"cuda"`` is the emulation. Yields the stand-in for CuPy."""
    if sys.platform != "linux" or platform.machine() != "x86_64" or not shutil.which("g++"):
        pytest.skip("emulating CUDA needs g++ on x86-64 Linux")
    cupy, cupyx = make_modules(**machine)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", cupy)
        patch.setitem(sys.modules, "cupyx", cupyx)
        devices._make_backend.cache_clear()
        try:
            yield cupy
        finally:
            devices._make_backend.cache_clear()
