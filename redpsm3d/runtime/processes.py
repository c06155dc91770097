"""Running tasks in worker processes on this machine.

Dask schedules them as it does threads, and each thread hands its call to a process of loky's. ``multiprocessing``,
and so Dask's ``LocalCluster``, would run the user's script again in each process.
"""

import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, TypeVar

import cloudpickle
import loky
import psutil

from .scheduling import ThreadRunner, awaited, local_threads

T = TypeVar("T")

_TRIES = 4  # of a call whose worker dies
_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1") | {
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"  # the plan bounds a worker's memory
}


def _follow_parent(parent: int) -> None:
    """In a new worker: Ctrl-C is for the job to handle, and the worker ends with the job, however that ends."""

    def watch() -> None:
        with suppress(psutil.Error):
            job = psutil.Process(parent)
            while job.is_running() and job.status() != psutil.STATUS_ZOMBIE:
                threading.Event().wait(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@cache
def _own_threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count)


def _run(task: bytes, indices: range, threads: int) -> list[Any]:
    try:
        return list(_own_threads(threads).map(cloudpickle.loads(task), indices))
    except Exception as error:
        try:
            cloudpickle.loads(cloudpickle.dumps(error))
        except Exception:  # sending it would end the worker
            raise RuntimeError(f"{type(error).__name__}: {error}") from error
        raise


class _Worker:
    """A pool of one process, so that it has its own environment and its death costs no other call."""

    def __init__(self, threads: int, variables: Mapping[str, str]) -> None:
        self._threads, self._lock, self._stopped = threads, threading.Lock(), False
        environment = _ENVIRONMENT | dict(variables)
        self._start = partial(
            loky.ProcessPoolExecutor, 1, initializer=_follow_parent, initargs=(os.getpid(),), env=environment
        )
        self._pool = self._start()

    def call(self, task: bytes, indices: range) -> list[Any]:
        for _ in range(_TRIES):
            try:
                return list(awaited([self._pool.submit(_run, task, indices, self._threads)])[0])
            except loky.BrokenProcessPool as error:
                with self._lock:
                    if self._stopped:
                        raise
                    self._pool, cause = self._start(), error
        raise ChildProcessError(
            "A worker process died again and again. If it ran out of memory, lower the option memory."
        ) from cause

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            self._pool.shutdown(kill_workers=True)


class ProcessRunner:
    """After an error its workers are gone, so that nothing is written afterwards."""

    admit: Callable[[], None]

    def __init__(self, workers: list[_Worker], group: int, threads: ThreadRunner) -> None:
        """A worker takes a ``group`` of calls at a time, one for each of its threads."""
        self._workers, self._group, self._threads = workers, group, threads
        self._idle: SimpleQueue[_Worker] = SimpleQueue()
        for worker in workers:
            self._idle.put(worker)

    def _call(self, task: bytes, count: int, group: int, index: int) -> list[Any]:
        worker = self._idle.get()
        try:
            return worker.call(task, range(index * group, min((index + 1) * group, count)))
        finally:
            self._idle.put(worker)

    @contextmanager
    def _stopping_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.stop()
            raise

    def map(self, task: Callable[[int], T], count: int) -> list[T]:
        call = partial(self._call, cloudpickle.dumps(task), count, self._group)
        with self._stopping_on_error():
            return [result for group in self._threads.map(call, -(-count // self._group)) for result in group]

    def in_order(self, task: Callable[[int], T], count: int, at_once: int) -> Generator[list[T], None, None]:
        with ThreadPoolExecutor(at_once) as pool, self._stopping_on_error():
            call = partial(self._call, cloudpickle.dumps(task), count, 1)
            for future in [pool.submit(call, index) for index in range(count)]:
                yield from awaited([future])

    def on_each(self, function: Callable[[], T]) -> dict[str, T]:
        task = cloudpickle.dumps(lambda _: function())
        results = self._threads.map(lambda at: self._workers[at].call(task, range(1))[0], len(self._workers))
        return {f"process {at + 1}": result for at, result in enumerate(results)}

    def stop(self) -> None:
        for each in self._workers:
            each.stop()


@contextmanager
def local_workers(threads: Sequence[int], variables: Sequence[Mapping[str, str]]) -> Iterator[ProcessRunner]:
    """A process for each entry, with those threads and environment variables."""
    with local_threads(len(threads), uses_blas=False) as waiting:
        runner = ProcessRunner(list(map(_Worker, threads, variables)), max(threads), waiting)
        try:
            yield runner
        finally:
            runner.stop()
