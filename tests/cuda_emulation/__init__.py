"""Run the CUDA back end without a GPU: its sources compiled by g++, behind a stand-in for CuPy."""

import shutil
import sys
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

from redpsm3d import devices

from . import arrays, compiler, streams


def _module(name, **members):
    module = ModuleType(name)
    module.__dict__.update(members, __spec__=ModuleSpec(name, None))
    return module


class CUDARuntimeError(RuntimeError):
    pass


def make_cupy(gpus=1, memory=16 << 30):
    """The part of CuPy that redpsm3d calls, with the same names and arguments."""
    runtime = SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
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
        Device=streams.Device,
        Stream=streams.Stream,
        Event=streams.Event,
    )
    return _module(
        "cupy",
        __version__="emulated",
        cuda=cuda,
        RawModule=compiler.RawModule,
        empty=arrays.empty,
        zeros=arrays.zeros,
        from_dlpack=arrays.from_dlpack,
    )


def install(modules, **machine):
    modules["cupy"] = make_cupy(**machine)
    modules["cupyx"] = _module("cupyx", empty_pinned=lambda shape, dtype: np.empty(shape, dtype))
    return modules["cupy"]


@contextmanager
def emulated_cuda(**machine):
    """Within this, the device ``"cuda"`` is the emulation. Yields the stand-in for CuPy."""
    if not shutil.which("g++"):
        pytest.skip("emulating CUDA needs g++")
    modules = {}
    cupy = install(modules, **machine)
    with pytest.MonkeyPatch.context() as patch:
        for name, module in modules.items():
            patch.setitem(sys.modules, name, module)
        devices.backend.cache_clear()
        try:
            yield cupy
        finally:
            devices.backend.cache_clear()
