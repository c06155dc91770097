"""Running tasks on the workers of a Dask cluster."""

import math
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from itertools import islice, takewhile
from typing import Any, TypeVar

from distributed import Client, Future, Reschedule, as_completed, get_worker

from .._version import __version__
from ..errors import InputError
from .devices import Gpu, Hardware, accept

T = TypeVar("T")

_IN_FLIGHT_A_THREAD = 4
_CONNECT_SECONDS = 20
_LOOK_SECONDS = 0.5  # between looks for new workers
_WORKER_SECONDS = 3600  # a batch system may keep workers queued


@cache
def _limit_threads() -> None:
    """Once in each worker: a task has one core, and Dask does not tell BLAS so."""
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")


def _hold(task: list[Any]) -> Any:
    return task[0]


def _run(task: Callable[[int], T], index: int) -> T:
    _limit_threads()
    return task(index)


_WHOLE_WORKERS: dict[str, threading.Lock] = {}


def _run_alone(task: Callable[[int], T], index: int) -> T:
    """On a worker that has no room for two. If it is taken, the scheduler looks for another."""
    lock = _WHOLE_WORKERS.setdefault(get_worker().address, threading.Lock())
    if not lock.acquire(timeout=_LOOK_SECONDS):
        raise Reschedule
    try:
        return _run(task, index)
    finally:
        lock.release()


class ClusterRunner:
    """Workers may come and go at any time."""

    def __init__(self, client: Client) -> None:
        self.client, self._looked = client, -math.inf
        self._at_first = self._threads = dict(client.nthreads())
        self.admit: Callable[[], None] = lambda: None
        """Raises if a worker is unfit. It runs before anything that a new one has done is believed."""

    def _present(self, since: float = _LOOK_SECONDS) -> dict[str, int]:
        """The threads of each worker, as of so many seconds ago."""
        if time.monotonic() - self._looked >= since:
            threads, self._looked = dict(self.client.nthreads()), time.monotonic()
            if threads.keys() - self._threads.keys():
                self.admit()
            self._threads = threads
        return self._threads

    def map(self, task: Callable[[int], T], count: int) -> list[T]:
        """The task goes to each worker once, and the scheduler knows only a few calls of it at a time."""
        shared = self.client.submit(_hold, [task], pure=False)  # unlike scattered data, it outlives a worker
        busy, sent = Counter[str](), dict[int, str]()

        def submit(index: int) -> Future:
            """Left to itself, Dask puts short calls where ``shared`` is, and is slow to move them."""
            threads = self._present()
            sent[index] = idlest = min(threads, key=lambda worker: busy[worker] / threads[worker], default="")
            busy[idlest] += 1
            place: dict[str, Any] = {"workers": [idlest], "allow_other_workers": True} if idlest else {}
            return self.client.submit(_run, shared, index, pure=False, **place)

        def most() -> int:
            return _IN_FLIGHT_A_THREAD * max(sum(self._present().values()), 1)

        self._present(0)
        finished = self._finished(submit, count, most, lambda index: busy.subtract([sent.pop(index)]))
        results = [result for ready in finished for result in ready]
        self._present(0)
        return results

    def in_order(self, task: Callable[[int], T], count: int, at_once: int) -> Generator[list[T], None, None]:
        """Dask places these. As many again wait, for workers that join, and so that an adaptive cluster grows."""
        run = _run_alone if at_once < sum(self._at_first.values()) else _run

        def submit(index: int) -> Future:
            return self.client.submit(run, task, index, pure=False, priority=-index)

        def most() -> int:
            return 2 * max(math.ceil(at_once * len(self._present()) / max(len(self._at_first), 1)), 1)

        with closing(self._finished(submit, count, most, lambda _: None)) as finished:
            for ready in finished:
                self._present(0)
                yield ready

    def _finished(
        self,
        submit: Callable[[int], Future],
        count: int,
        most: Callable[[], int],
        ended: Callable[[int], None],
    ) -> Generator[list[Any], None, None]:
        """The results in their order, with at ``most`` so many calls at the scheduler."""
        client, waiting, first = self.client, iter(range(count)), 0
        running: dict[Future, int] = {}
        results: dict[int, Any] = {}
        done = as_completed(loop=client.loop, with_results=True, raise_errors=False)
        try:
            while first < count:
                for index in islice(waiting, max(most() - len(running), 0)):
                    running[future := submit(index)] = index
                    done.add(future)
                with done.thread_condition:
                    done.thread_condition.wait_for(done.has_ready, _LOOK_SECONDS)
                for future, value in done.next_batch(block=False):
                    ended(index := running.pop(future))
                    results[index] = value if future.status == "finished" else future.result()
                if ready := list(map(results.pop, takewhile(results.__contains__, range(first, count)))):
                    first += len(ready)
                    yield ready
        except Exception:
            if client.status != "running":
                raise ChildProcessError(
                    "The Dask scheduler was lost, or a worker process died again and again. "
                    "If it ran out of memory, lower the option memory."
                ) from None
            # So that nothing is written afterwards. distributed.wait would need a default client.
            for _ in as_completed(list(running), loop=client.loop):
                pass
            self._present(0)  # an unfit worker may be the cause
            raise
        except BaseException:
            client.cancel(list(running))
            raise

    def on_each(self, function: Callable[[], T]) -> dict[str, T]:
        """A worker that leaves meanwhile is passed over."""
        answers = self.client.run(function, on_error="return")
        for answer in answers.values():
            if isinstance(answer, Exception) and not isinstance(answer, OSError):
                raise answer
        return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}

    def workers(self) -> list[dict[str, Any]]:
        return list(self.client.scheduler_info(n_workers=-1)["workers"].values())


@contextmanager
def connect(scheduler: Any) -> Iterator[ClusterRunner]:
    """Use a ``Client`` and leave it open, or connect to an address."""
    with ExitStack() as stack:
        if not isinstance(scheduler, Client):
            try:
                scheduler = stack.enter_context(
                    Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
                )
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"There is no Dask scheduler at {scheduler!r}: {error}. "
                    "Give its address, such as tcp://host:8786, or 'threads' or 'processes'."
                ) from None
        # An adaptive cluster starts a worker only for a task, and keeps one only for a result.
        stack.callback(scheduler.submit(int, pure=False).release)
        try:
            scheduler.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler got no worker in {_WORKER_SECONDS} s. Start some."
            ) from None
        yield ClusterRunner(scheduler)


def worker_gpus(runner: ClusterRunner, requested: str, torch: bool) -> list[tuple[Gpu, list[int]]]:
    """Each GPU in use, with the threads of each worker on it. Unless all workers have one, none is used."""
    if requested == "cpu":
        return []

    def probe() -> Any:  # sent by value, as in check_workers
        try:
            from redpsm3d._version import __version__ as installed
            from redpsm3d.runtime.devices import proven_gpus

            return socket.gethostname(), proven_gpus(torch, most=1) if installed == __version__ else None
        except ImportError:
            return None, None

    threads, answers = runner.client.nthreads(), runner.client.run(probe)
    absent = Hardware(missing=f"It does not have redpsm3d {__version__}.", was_expected=False)
    found: dict[str, Hardware] = {worker: hardware or absent for worker, (_, hardware) in answers.items()}
    if lacking := [worker for worker, hardware in found.items() if hardware.missing]:
        cause = f"{len(lacking)} of {len(found)} Dask workers lack a GPU. For {lacking[0]}: "
        accept(
            requested,
            Hardware((), cause + found[lacking[0]].missing, any(h.was_expected for h in found.values())),
        )
        return []
    users: dict[tuple[str, Gpu], list[int]] = {}
    for worker, (host, _) in answers.items():
        users.setdefault((host, found[worker].gpus[0]), []).append(threads.get(worker, 1))
    return [(gpu, counts) for (_, gpu), counts in users.items()]
