"""Running independent tasks through Dask on this machine's threads.

A task is ``function(index)``, usually a ``functools.partial`` over small handles. It reads and writes stores
itself, returns only a few numbers, and may run twice. ``cluster.py`` runs the same tasks on Dask workers.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Protocol, TypeVar

T = TypeVar("T")

_TASKS_IN_A_GRAPH = 2048


class Runner(Protocol):
    def map(self, task: Callable[[int], T], count: int) -> list[T]:
        """``[task(0), ..., task(count - 1)]``, returned once all are done."""
        ...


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


@contextmanager
def local_threads(threads: int, uses_blas: bool = True) -> Iterator[ThreadRunner]:
    """On leaving, no task is still running. BLAS gets one thread, as each task has a core to itself.

    Finding BLAS takes as long as a small projection.
    """
    from threadpoolctl import threadpool_limits

    pool = ThreadPoolExecutor(threads, "redpsm3d")
    with threadpool_limits(1, "blas") if uses_blas else nullcontext():
        try:
            yield ThreadRunner(pool, threads)
        finally:
            pool.shutdown(cancel_futures=True)
