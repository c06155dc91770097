"""Running tasks in worker processes on this machine.

Dask schedules them as it does threads, and each thread hands its call down a pipe. A ``LocalCluster`` would spend
milliseconds of the workers' cores on every call, and ``multiprocessing`` would run the user's script again in each.
"""

import itertools
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import IO, Any, TypeVar

import cloudpickle

from . import worker
from .scheduling import ThreadRunner, local_threads

T = TypeVar("T")

_TRIES = 4  # of a call whose worker dies
_THREAD_COUNTS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")

_Answer = tuple[bytes, str | None] | None
"""None if the worker died."""


class _Process:
    """One life of a worker."""

    def __init__(self, threads: int, environment: Mapping[str, str]) -> None:
        # In a session of its own, Ctrl-C reaches only the job.
        self._popen = subprocess.Popen(
            [sys.executable, "-P", "-m", worker.__name__, str(threads)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,
        )
        assert self._popen.stdin is not None
        self._calls, self._sending, self._tickets = self._popen.stdin, threading.Lock(), itertools.count()
        self._task: bytes | None = None
        self._waiting: dict[int, Future[_Answer]] = {}
        self._started, self.ended = False, False
        self._listener = threading.Thread(target=self._listen, args=(self._popen.stdout,), daemon=True)
        self._listener.start()

    def _listen(self, answers: IO[bytes]) -> None:
        try:
            with answers, suppress(EOFError, pickle.UnpicklingError):
                self._started = any(line.endswith(worker.READY) for line in answers)
                while True:
                    ticket, packed, trace = pickle.load(answers)
                    self._waiting.pop(ticket).set_result((packed, trace))
        finally:
            with self._sending:
                self.ended = True
                with suppress(OSError):
                    self._calls.close()
            self._popen.wait()
            for answer in self._waiting.values():
                answer.set_result(None)

    def call(self, task: bytes, index: int) -> _Answer:
        """The task itself is sent once for all its calls."""
        answer: Future[_Answer] = Future()
        with self._sending, suppress(OSError):
            if self.ended:
                answer.set_result(None)
            else:
                self._waiting[ticket := next(self._tickets)] = answer
                pickle.dump((ticket, None if task is self._task else task, index), self._calls)
                self._calls.flush()
                self._task = task
        if answer.result() is None and not self._started:
            raise ChildProcessError(f"A worker process ended with status {self._popen.wait()} as it started.")
        return answer.result()

    def kill(self) -> None:
        self._popen.kill()
        self._popen.wait()


class _Worker:
    """A process that is started again if it dies."""

    def __init__(self, threads: int, variables: Mapping[str, str]) -> None:
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        environment = {**os.environ, **dict.fromkeys(_THREAD_COUNTS, "1"), "PYTHONPATH": path, **variables}
        self.threads, self.calls = threads, 0
        self._start, self._lock, self._stopped = (
            partial(_Process, threads, environment),
            threading.Lock(),
            False,
        )
        self._process = self._start()

    def _running(self) -> _Process:
        with self._lock:
            if self._stopped:
                raise ChildProcessError("The worker processes were stopped.")
            if self._process.ended:
                self._process = self._start()
            return self._process

    def call(self, task: bytes, index: int) -> Any:
        for _ in range(_TRIES):
            if (answer := self._running().call(task, index)) is not None:
                packed, trace = answer
                if trace is None:
                    return pickle.loads(packed)
                raise pickle.loads(packed) from ChildProcessError(f"In a worker process:\n{trace}")
        raise ChildProcessError(
            "A worker process died again and again. If it ran out of memory, lower the option memory."
        )

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            self._process.kill()


class ProcessRunner:
    """After an error its workers are gone, so that nothing is written afterwards."""

    def __init__(self, workers: list[_Worker], threads: ThreadRunner) -> None:
        self._workers, self._threads, self._choosing = workers, threads, threading.Lock()

    def _call(self, task: bytes, index: int) -> Any:
        with self._choosing:
            chosen = min(self._workers, key=lambda worker: worker.calls / worker.threads)
            chosen.calls += 1
        try:
            return chosen.call(task, index)
        finally:
            with self._choosing:
                chosen.calls -= 1

    @contextmanager
    def _stopping_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.stop()
            raise

    def map(self, task: Callable[[int], T], count: int) -> list[T]:
        with self._stopping_on_error():
            return self._threads.map(partial(self._call, cloudpickle.dumps(task)), count)

    def in_order(self, task: Callable[[int], T], count: int, at_once: int) -> Iterator[list[T]]:
        with ThreadPoolExecutor(at_once) as pool, self._stopping_on_error():
            for result in pool.map(partial(self._call, cloudpickle.dumps(task)), range(count)):
                yield [result]

    def on_each(self, function: Callable[[], T]) -> dict[str, T]:
        task = cloudpickle.dumps(lambda _: function())
        results = self._threads.map(lambda at: self._workers[at].call(task, 0), len(self._workers))
        return {f"process {at + 1}": result for at, result in enumerate(results)}

    def stop(self) -> None:
        for each in self._workers:
            each.stop()


@contextmanager
def local_workers(threads: Sequence[int], variables: Sequence[Mapping[str, str]]) -> Iterator[ProcessRunner]:
    """A process for each entry, with those threads and environment variables."""
    with ExitStack() as stack:
        workers: list[_Worker] = []
        runner = ProcessRunner(workers, stack.enter_context(local_threads(sum(threads), uses_blas=False)))
        stack.callback(runner.stop)
        workers.extend(itertools.starmap(_Worker, zip(threads, variables, strict=True)))
        yield runner
