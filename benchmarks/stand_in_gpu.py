"""The host's share of a job, with a stand-in for a GPU that costs nothing. It is no timing of a GPU. Needs ../shared.

    python benchmarks/stand_in_gpu.py [CASE ...] [--fed]

The product's GPU code runs on the tests' emulation. The clock stops within each of PyTorch's operations, each kernel
and each transfer, and 10 µs are charged for launching it. The job beside it runs on one core of the CPU.
--fed gives the GPU too little memory to keep the job's arrays.
"""

import argparse
import ctypes
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from timed_job import Views, cone_geometry

import redpsm3d as rp
from redpsm3d.job import stages
from redpsm3d.model.motion.field import Deformation
from redpsm3d.solver import admm
from redpsm3d.storage.stores import TRAFFIC
from redpsm3d_kernels.cpu import CpuBackend
from redpsm3d_kernels.cuda.backend import CudaBackend
from redpsm3d_kernels.cuda.lanes import Lane
from redpsm3d_kernels.cuda.resident import ResidentFourierBackend
from redpsm3d_kernels.cuda.tensors import GpuArrays
from redpsm3d_kernels.fourier import FourierBackend

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import disc_scenes
from cuda_emulation import arrays, emulated_cuda, streams
from cuda_emulation.networks import emulated_torch
from scores import as_scan

LAUNCH_SECONDS = 1e-5
M_TRIM_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -4, -8


class Meter:
    """Only one thread works at a time."""

    def __init__(self):
        self.excused, self.copied, self.stopped = 0.0, 0, False

    def read(self):
        return np.array([time.perf_counter() - self.excused, self.copied, TRAFFIC.read + TRAFFIC.written])

    def free(self, work, *given, **named):
        if self.stopped:
            return work(*given, **named)
        start, self.stopped = time.perf_counter(), True
        try:
            return work(*given, **named)
        finally:
            self.stopped = False
            self.excused += time.perf_counter() - start


class FreeTorch(torch.overrides.TorchFunctionMode):
    def __init__(self, meter):
        self.meter = meter

    def __torch_function__(self, function, types, given=(), named=None):
        result = self.meter.free(function, *given, **named or {})
        self.meter.excused -= LAUNCH_SECONDS * isinstance(result, torch.Tensor)
        return result


@contextmanager
def stand_in(meter, gibibytes):
    """The emulated projectors are too slow, so their launches do nothing and the CPU's supply the values."""
    thread, cpu = threading.local(), CpuBackend()

    def entered(original, self):
        with original(self), ExitStack() as stack:
            if not getattr(thread, "free", False):
                stack.enter_context(FreeTorch(meter))
                stack.callback(setattr, thread, "free", False)
                thread.free = True
            yield self

    def launch(original, self, program, name, *given):
        meter.excused -= LAUNCH_SECONDS
        if name not in ("forward", "back", "gridded"):
            meter.free(original, self, program, name, *given)

    def settled(self, warp):
        with self.lane() as lane:
            lane.stream.synchronize()
        return warp and replace(warp, field=warp.field.values)

    def forward_into(original, self, tile, views, windows, warp):
        original(self, tile, views, windows, warp)
        project = partial(cpu.forward, tile.values, views, windows.shape[1:], settled(self, warp))
        meter.free(lambda: np.copyto(windows.values, project()))

    def back_from(original, self, tile, views, windows, warp):
        meter.free(cpu.back, tile.values, views, windows.values, settled(self, warp))
        original(self, tile, views, windows, warp)

    def forward(original, self, tile, views, shape, warp):
        rows, project = original(self, tile, views, shape, warp), FourierBackend(self.length).forward
        return meter.free(lambda: rows.copy_(torch.tensor(project(tile.numpy(), views, shape, warp).copy())))

    def back(original, self, tile, views, windows, warp):
        original(self, tile, views, windows, warp)
        meter.free(FourierBackend(self.length).back, tile.numpy(), views, windows.numpy(), warp)

    def counted(original, self, source, *target):
        meter.copied += 4 * source.size
        meter.excused -= LAUNCH_SECONDS
        return original(self, source, *target)

    def wrap(owner, name, wrapper, decorate=lambda function: function):
        original = getattr(owner, name)
        stack.enter_context(patch.object(owner, name, decorate(lambda *given: wrapper(original, *given))))

    with ExitStack() as stack:
        wrap(arrays, "empty", meter.free)
        stack.enter_context(emulated_cuda(memory=gibibytes << 30))
        stack.enter_context(emulated_torch(placed=False))
        wrap(GpuArrays, "entered", entered, contextmanager)
        wrap(CudaBackend, "prove", lambda *_: None)
        wrap(CudaBackend, "_run", launch)
        wrap(CudaBackend, "forward_into", forward_into)
        wrap(CudaBackend, "back_from", back_from)
        wrap(ResidentFourierBackend, "forward", forward)
        wrap(ResidentFourierBackend, "back", back)
        wrap(streams.Stream, "run_until", meter.free)
        wrap(Lane, "send", counted)
        wrap(Lane, "receive", counted)
        yield


def ball(size, rank, moving=False):
    geometry = cone_geometry(size, 128)
    options = {"rank": rank, "motion": "off", "strength": 1, "detector_sharpness": 0, "iterations": 2}
    field = Deformation(np.random.default_rng(0).normal(0, 0.005, (6, 3, 6, 6, 6)), 0.5, modes=np.eye(6))
    return rp.Scan(Views(geometry.projection_shape), geometry), options, field if moving else None


def long_scan(scene, size, rows, half_turns, related):
    scenes = [scene(size, 0 if related else row) for row in range(rows)]
    return as_scan(disc_scenes.scan(scenes, size, min(150, size), half_turns)), {}, None


def slab(size, rows, half_turns):
    scenes = [disc_scenes.Drainage(size, row) for row in range(rows)]
    options = {"basis": "local", "strength": 1, "detector_sharpness": 0, "iterations": 3}
    return as_scan(disc_scenes.scan(scenes, size, min(300, size), half_turns)), options, None


CASES = {
    "global": lambda small: ball(16 if small else 128, 14),
    "field": lambda small: ball(16 if small else 128, 4, moving=True),
    "slab": lambda small: slab(*((256, 1, 16) if small else (1024, 16, 16))),
    "drainage": lambda small: long_scan(
        disc_scenes.Drainage, *((64, 8, 8) if small else (512, 8, 12)), False
    ),
    "shear": lambda small: long_scan(disc_scenes.shear, *((64, 1, 16) if small else (256, 1, 40)), True),
    "shears": lambda small: long_scan(disc_scenes.shear, *((64, 1, 16) if small else (256, 4, 40)), True),
}


def measure(meter, device, scan, options, field):
    """Seconds, and the GPU's and the disk's bytes: of the whole job, or with ``options`` of its last iteration."""
    marks, decide, measured = [], stages.decide, admm.measure_progress

    def with_field(*given):
        settings, log = decide(*given)
        return replace(settings, motion=field or settings.motion), log

    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(stages, "decide", with_field),
        patch.object(admm, "measure_progress", lambda *given: marks.append(meter.read()) or measured(*given)),
    ):
        start = meter.read()
        rp.reconstruct(scan, f"{folder}/result", progress=False, device=device, workers=1, **options)
        return marks[-1] - marks[-2] if options else meter.read() - start


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--fed", action="store_true")
    arguments, meter = parser.parse_args(), Meter()
    # A GPU's allocator keeps what is freed. Here, giving tensors back to the system would count as the host's time.
    for setting in ((M_MMAP_MAX, 0), (M_TRIM_THRESHOLD, 2**31 - 1), (M_ARENA_MAX, 1)):
        ctypes.CDLL(None).mallopt(*setting)
    print("| Case | CPU job, s | Host, s | Share | Copied, MiB | Disk, MiB |\n|---|---|---|---|---|---|")
    for name in arguments.cases:
        for small in (True, False):  # the first compiles
            case = CASES[name](small)
            alone = measure(meter, "cpu", *case)[0]
            with stand_in(meter, 6 if arguments.fed else 40):
                host, copied, stored = measure(meter, "cuda", *case)
        cells = f"{alone:.1f} | {host:.2f} | {host / alone:.1%} | {copied / 2**20:.1f} | {stored / 2**20:.0f}"
        print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
