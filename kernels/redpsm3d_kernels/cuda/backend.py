"""The CUDA back end: it moves the windows and launches the kernels."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..protocol import DeviceArray, Floats, Views, Warp
from .lanes import Lane, Lanes
from .programs import THREADS, Program, launches

OPTIONS = ("--std=c++17",)
SOURCES = {
    Program("arrays"): ("weigh", "exchange", "correlate", "along_axis"),
    Program("gridding"): ("gridded",),
    Program("prior"): ("best_cuts", "main_changes", "sample", "origins"),
    Program("tracing"): ("sample_with_slopes", "fit_mesh"),
}
"""The kernels that have no variants."""
_PROGRAM_OF = {name: program for program, names in SOURCES.items() for name in names}
_BLOCKS_TO_FILL = 512  # a large GPU runs about this many at once
_LEAST_VIEWS = 16  # for a block, to make reading its brick worth while


class CudaBackend:
    """One GPU, shared by any number of threads. Only a call that returns numbers to the host waits for it."""

    def __init__(self, index: int = 0) -> None:
        import cupy

        self.index, self._cupy = index, cupy
        self._lanes, self._compiling = Lanes(), threading.Lock()
        self._modules: dict[Program, Any] = {}
        self._kernels: dict[tuple[Program, str], Any] = {}

    @contextmanager
    def lane(self) -> Iterator[Lane]:
        """Make this GPU and the calling thread's stream current."""
        with self._cupy.cuda.Device(self.index):
            lane = self._lanes.own()
            with lane.stream:
                yield lane

    def _run(self, program: Program, name: str, grid: tuple[int, ...], *arguments: Any) -> None:
        with self._compiling:
            if program not in self._modules:
                self._modules[program] = self._cupy.RawModule(code=program.code, options=OPTIONS)
            if (program, name) not in self._kernels:
                self._kernels[program, name] = self._modules[program].get_function(name)
        self._kernels[program, name](grid, (THREADS,), arguments)

    def launch(self, name: str, threads: int, *arguments: DeviceArray | int) -> None:
        """Run one of the ``SOURCES``, within ``lane``. It gets the number of ``threads`` first."""
        given = (np.int64(a) if isinstance(a, int | np.integer) else a for a in (threads, *arguments))
        if threads:
            self._run(_PROGRAM_OF[name], name, (-(-threads // THREADS),), *given)

    def prove(self) -> None:
        """Compile and run a small kernel. Raises what CuPy does, or a ``RuntimeError`` for a wrong answer."""
        pixels, fivefold = np.arange(8, dtype=np.float32), np.array([0, 0, 3, 0, 0, 4, 0, 0, 0], np.float32)
        with self.lane():
            windows = self.upload(pixels)
            self.launch("weigh", 8, windows, self.upload(fivefold), 2, 4)
            if not np.allclose(self.download(windows), 5 * pixels):
                raise RuntimeError("it gave a wrong answer")

    def zeros(self, shape: tuple[int, ...]) -> DeviceArray:
        with self.lane():
            return self._cupy.zeros(shape, np.float32)

    def upload(self, array: Floats) -> DeviceArray:
        with self.lane() as lane:
            target = self._cupy.empty(array.shape, np.float32)
            lane.send(array, target)
            return target

    def download(self, array: DeviceArray) -> Floats:
        with self.lane() as lane:
            return lane.receive(array)

    def expand(self, coefficients: Floats, matrices: list[Floats]) -> DeviceArray:
        values = self.upload(coefficients)
        with self.lane():
            for axis, stack in enumerate(matrices, 2):
                shape = (*values.shape[:axis], stack.shape[1], *values.shape[axis + 1 :])
                source, values = values, self._cupy.empty(shape, np.float32)
                sizes = (*stack.shape, math.prod(shape[2:axis]), math.prod(shape[axis + 1 :]))
                self.launch("along_axis", values.size, source, values, self.upload(stack), *sizes)
        return values

    def forward_into(self, tile: DeviceArray, views: Views, windows: DeviceArray, warp: Warp | None) -> None:
        """The ``windows`` are on the GPU, and start as zeros."""
        with self.lane():
            self._sweep("forward", tile, views, windows, warp)
            self._weighed(windows, views)

    def back_from(self, tile: DeviceArray, views: Views, windows: DeviceArray, warp: Warp | None) -> None:
        """The ``windows`` are on the GPU, and are spoilt."""
        with self.lane():
            self._sweep("back", tile, views, self._weighed(windows, views), warp)

    def forward(self, tile: DeviceArray, views: Views, shape: tuple[int, int], warp: Warp | None) -> Floats:
        windows = self.zeros((len(views.matrices), *shape))
        self.forward_into(tile, views, windows, warp)
        return self.download(windows)

    def back(self, tile: DeviceArray, views: Views, windows: Floats, warp: Warp | None) -> None:
        self.back_from(tile, views, self.upload(windows), warp)

    def gradient(
        self,
        tile: DeviceArray,
        views: Views,
        windows: Floats,
        warp: Warp,
        tile_gradient: DeviceArray,
        field_gradient: DeviceArray,
    ) -> float:
        program = Program.of(views, warp)
        bricks = program.bricks(tile.shape[1:])
        with self.lane():
            weighed, by_swelling = self._weighed(self.upload(windows), views), self.zeros((bricks,))
            for launch in launches(program, views, warp, tile.shape[1:], windows.shape[1:]):
                given = (self.upload(launch.table), tile[launch.volumes], weighed, warp.field)
                sums = (tile_gradient[launch.volumes], field_gradient, by_swelling)
                self._run(program, "gradient", (bricks,), *given, *sums)
            return float(self.download(by_swelling).sum(dtype=np.float64))

    def _sweep(
        self, name: str, tile: DeviceArray, views: Views, windows: DeviceArray, warp: Warp | None
    ) -> None:
        program = Program.of(views, warp)
        bricks = program.bricks(tile.shape[1:])
        for launch in launches(program, views, warp, tile.shape[1:], windows.shape[1:]):
            # A small tile cannot fill the GPU, so blocks share out its views. Adjoints would collide.
            shares = min(_BLOCKS_TO_FILL // bricks, launch.views // _LEAST_VIEWS) if name == "forward" else 1
            table = self.upload(launch.table)
            field = table if warp is None else warp.field  # not read when nothing moves
            arguments = (table, tile[launch.volumes], windows, *[field] * (program.source == "points"))
            self._run(program, name, (bricks, max(shares, 1)), *arguments)

    def _weighed(self, windows: DeviceArray, views: Views) -> DeviceArray:
        obliquity = self.upload(views.obliquity.astype(np.float32))
        self.launch("weigh", windows.size, windows, obliquity, *windows.shape[1:])
        return windows
