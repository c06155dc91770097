"""Running independent tasks through Dask on this machine's threads.

A task is ``function(index)``, usually a ``functools.partial`` over small handles. It reads and writes stores
itself, returns only a few numbers, and may run twice. ``cluster.py`` runs the same tasks on Dask workers.
"""

import itertools
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, partial
from typing import Protocol, TypeVar

from redpsm3d_kernels.placement import working_on

from .devices import gpu_arrays, take_gpu

T = TypeVar("T")

_TASKS_IN_A_GRAPH = 2048
_WAIT_SECONDS = 0.5


class Runner(Protocol):
    def map(self, task: Callable[[int], T], count: int) -> list[T]:
        """``[task(0), ..., task(count - 1)]``, returned once all are done."""
        ...


class SlabRunner(Runner, Protocol):
    def in_order(self, task: Callable[[int], T], count: int, at_once: int) -> Generator[list[T], None, None]:
        """The results of long tasks as they become ready, with so many running at a time."""
        ...


def awaited(futures: Sequence[Future[T]]) -> list[T]:
    """Their results, once all are done. On Windows, Ctrl-C does not end a wait that has no timeout."""
    while wait(futures, _WAIT_SECONDS).not_done:
        pass
    return [future.result() for future in futures]


def available_cores() -> int:
    """The cores that this process may use, affinity and container limits included."""
    from dask.system import cpu_count

    return int(cpu_count() or os.cpu_count() or 1)


@dataclass(frozen=True)
class ThreadRunner:
    pool: ThreadPoolExecutor
    threads: int

    def map(self, task: Callable[[int], T], count: int) -> list[T]:
        from dask.local import get_async
        from dask.task_spec import Task

        if count == 1:
            return [task(0)]
        results: list[T] = []
        for start in range(0, count, _TASKS_IN_A_GRAPH):
            keys = [("task", index) for index in range(start, min(start + _TASKS_IN_A_GRAPH, count))]
            graph = {key: Task(key, task, key[1]) for key in keys}
            results += get_async(self.pool.submit, self.threads, graph, keys, chunksize=1)
        return results

    def in_order(self, task: Callable[[int], T], count: int, at_once: int) -> Generator[list[T], None, None]:
        """In rounds, as a task's place in its round says which GPU it takes."""
        for first in range(0, count, at_once):
            yield awaited([self.pool.submit(task, at) for at in range(first, min(first + at_once, count))])


@cache
def _thread_of(gpu: int) -> ThreadPoolExecutor:
    """It lasts, as PyTorch keeps its plans by thread and its freed memory by stream."""
    return ThreadPoolExecutor(1, f"redpsm3d-gpu-{gpu}", partial(take_gpu, gpu))


def _on_own_gpu(task: Callable[[int], T], indices: range) -> list[T]:
    with gpu_arrays("cuda").entered() as gpu, working_on(gpu):
        results = list(map(task, indices))
        gpu.wait()
    return results


@dataclass(frozen=True)
class GpuRunner:
    """For tasks whose arrays stay on these GPUs. Each gets the same share of every map, so it keeps its tiles."""

    gpus: tuple[int, ...]

    def map(self, task: Callable[[int], T], count: int) -> list[T]:
        ends = [-(-count * at // len(self.gpus)) for at in range(len(self.gpus) + 1)]
        shares = [
            _thread_of(gpu).submit(_on_own_gpu, task, range(*ends[at : at + 2]))
            for at, gpu in enumerate(self.gpus)
        ]
        return [result for share in awaited(shares) for result in share]


@contextmanager
def local_threads(threads: int, uses_blas: bool = True, gpus: int = 1) -> Iterator[ThreadRunner]:
    """On leaving, no task is still running. BLAS gets one thread, as each task has a core to itself.

    Finding BLAS takes as long as a small projection. The threads share out so many ``gpus``, if their tasks use one.
    """
    from threadpoolctl import threadpool_limits

    turns = itertools.cycle(range(max(gpus, 1)))
    pool = ThreadPoolExecutor(threads, "redpsm3d", lambda: take_gpu(next(turns)))
    with threadpool_limits(1, "blas") if uses_blas else nullcontext():
        try:
            yield ThreadRunner(pool, threads)
        finally:
            pool.shutdown(cancel_futures=True)
