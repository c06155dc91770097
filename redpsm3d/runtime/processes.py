"""Dask worker processes on this machine. Running this module makes one.

Dask's own nanny spawns through ``multiprocessing``, which would run the user's script again in every worker.
"""

import asyncio
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

import dask
from distributed import Client, LocalCluster, Worker

_LOOPBACK = "127.0.0.1"
_START_SECONDS = 600  # importing from a busy network file system can take minutes
_RESTARTS = 8  # more than the deaths after which Dask gives up on a task, and names it
_THREAD_COUNTS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
"""Dask's nanny also sets MALLOC_TRIM_THRESHOLD_. Every large array is then fresh memory, which is dear."""
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
}
"""There is no dashboard, and watching for one takes time from the cores that the workers need."""


class _Process:
    """One worker, started again if it dies. It ends when its standard input closes, however we end."""

    def __init__(self, address: str, threads: int, variables: Mapping[str, str]) -> None:
        self._command = [sys.executable, "-P", "-m", __name__, address, str(threads)]
        self._environment = {
            **os.environ,
            **dict.fromkeys(_THREAD_COUNTS, "1"),
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            **variables,
        }
        self._lock, self._stopped = threading.Lock(), False
        self.process = self._start()

    def _start(self) -> subprocess.Popen[bytes]:
        # In a session of its own, Ctrl-C reaches only the job.
        return subprocess.Popen(
            self._command, stdin=subprocess.PIPE, env=self._environment, start_new_session=True
        )

    def supervise(self, give_up: Callable[[], object]) -> None:
        for restarts in range(_RESTARTS + 1):
            self.process.wait()
            with self._lock:
                if self._stopped:
                    return
                if restarts < _RESTARTS:
                    self._end()
                    self.process = self._start()
        give_up()

    def _end(self) -> None:
        self.process.kill()
        self.process.wait()
        assert self.process.stdin is not None
        self.process.stdin.close()

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            self._end()


@contextmanager
def local_workers(threads: Sequence[int], variables: Sequence[Mapping[str, str]]) -> Iterator[Client]:
    """A process for each entry, with those threads and environment variables. All listen on loopback only."""
    with ExitStack() as stack:
        with dask.config.set(_QUIET):
            cluster = stack.enter_context(
                LocalCluster(
                    n_workers=0,
                    host=_LOOPBACK,
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
                    silence_logs=logging.CRITICAL,
                )
            )
        client = stack.enter_context(Client(cluster, set_as_default=False))
        workers = []
        for count, own in zip(threads, variables, strict=True):
            workers.append(_Process(cluster.scheduler_address, count, own))
            stack.callback(workers[-1].stop)
        _wait_for(workers, client)
        for worker in workers:
            # Closing the client fails the tasks that would otherwise wait for ever.
            threading.Thread(target=worker.supervise, args=(client.close,), daemon=True).start()
        yield client


def _wait_for(workers: list[_Process], client: Client) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while len(client.nthreads()) < len(workers):
        for worker in workers:
            if (status := worker.process.poll()) is not None:
                raise ChildProcessError(f"A worker process ended with status {status} as it started.")
        if time.monotonic() > deadline:
            raise TimeoutError(f"The worker processes did not start in {_START_SECONDS} s.")
        time.sleep(0.05)


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


async def _serve(address: str, threads: int) -> None:
    async with Worker(
        address,
        nthreads=threads,
        host=_LOOPBACK,
        dashboard=False,
        dashboard_address=f"{_LOOPBACK}:0",
        memory_limit=0,
    ) as worker:
        await worker.finished()


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    logging.disable(logging.ERROR)  # a task's error reaches the job, which reports it once
    dask.config.set(_QUIET)
    asyncio.run(_serve(sys.argv[1], int(sys.argv[2])))
