"""Running tasks on the workers of a Dask cluster."""

import socket
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import islice, takewhile
from typing import Any, TypeVar

from distributed import Client, as_completed

from .._version import __version__
from ..errors import InputError
from .devices import Gpu, Hardware, accept

T = TypeVar("T")

_IN_FLIGHT_A_THREAD = 4
_CONNECT_SECONDS = 20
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


@dataclass(frozen=True)
class ClusterRunner:
    client: Client

    def map(self, task: Callable[[int], T], count: int) -> list[T]:
        return [result for results in self.in_order(task, count) for result in results]

    def in_order(
        self, task: Callable[[int], T], count: int, at_once: int = 0
    ) -> Generator[list[T], None, None]:
        """The task goes to each worker once, and the scheduler knows only a few calls of it at a time."""
        client = self.client
        # Unlike scattered data, this outlives a worker's death
        shared, threads = client.submit(_hold, [task], pure=False), client.nthreads()
        # Left to itself, Dask puts the calls where ``shared`` is, and is slow to move them
        slots = [
            worker
            for turn in range(max(threads.values(), default=0))
            for worker in threads
            if turn < threads[worker]
        ]
        waiting, running, first = iter(range(count)), {}, 0
        done = as_completed(loop=client.loop, with_results=True, raise_errors=False)
        results: dict[int, Any] = {}

        def submit(slot: int) -> None:
            for index in islice(waiting, 1):
                place: dict[str, Any] = (
                    {"workers": [slots[slot % len(slots)]], "allow_other_workers": True} if slots else {}
                )
                future = client.submit(_run, shared, index, pure=False, **place)
                running[future] = index, slot
                done.add(future)

        try:
            for slot in range(at_once or _IN_FLIGHT_A_THREAD * max(len(slots), 1)):
                submit(slot)
            for future, value in done:
                index, slot = running.pop(future)
                results[index] = value if future.status == "finished" else future.result()
                submit(slot)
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
            raise
        except BaseException:
            client.cancel(list(running))
            raise

    def on_each(self, function: Callable[[], T]) -> dict[str, T]:
        return dict(self.client.run(function))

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
    absent = Hardware(missing=f"It does not have redpsm3d {__version__}.", has_cupy=False)
    found: dict[str, Hardware] = {worker: hardware or absent for worker, (_, hardware) in answers.items()}
    if lacking := [worker for worker, hardware in found.items() if hardware.missing]:
        cause = f"{len(lacking)} of {len(found)} Dask workers lack a GPU. For {lacking[0]}: "
        accept(
            requested,
            Hardware((), cause + found[lacking[0]].missing, any(h.has_cupy for h in found.values())),
        )
        return []
    users: dict[tuple[str, Gpu], list[int]] = {}
    for worker, (host, _) in answers.items():
        users.setdefault((host, found[worker].gpus[0]), []).append(threads.get(worker, 1))
    return [(gpu, counts) for (_, gpu), counts in users.items()]
