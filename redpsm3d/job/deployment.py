"""From the options ``scheduler``, ``workers``, ``memory`` and ``device`` to someone who runs tasks."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial

from ..options import Options
from ..priors import is_network
from ..runtime.budget import MiB, default_budget
from ..runtime.devices import Gpu, choose_gpus
from ..runtime.remote import RemoteRunner, check_workers
from ..runtime.scheduling import Runner, available_cores, local_threads
from ..solver.workspace import SCRATCH
from ..storage.stores import Store
from .partition import Resources

_THREADS_A_GPU = 8  # they read, filter and write while one of them has the GPU
_GPU_BYTES_A_THREAD = 2048 * MiB
_GPU_FILL = 0.8
_CONTEXT_BYTES = 900 * MiB  # of a GPU, for each process: the CUDA context and cuDNN's code
_NETWORK_BYTES = 384 * MiB  # of a GPU, for each thread: the layers of one batch, and cuDNN's workspace


@dataclass
class Deployment:
    resources: Resources
    gpus: tuple[Gpu, ...]
    stack: ExitStack = field(repr=False)
    """Holds what was started, until the job ends."""
    remote: RemoteRunner | None = None

    @property
    def device(self) -> str:
        return "cuda" if self.gpus else "cpu"

    @property
    def processor(self) -> str:
        """The device in words."""
        counts = Counter(gpu.name for gpu in self.gpus)
        return f"CUDA ({', '.join(f'{n} x {name}' for name, n in counts.items())})" if counts else "CPU"

    @contextmanager
    def runner(self, workers: int, store: Store) -> Iterator[Runner]:
        """Threads for as long as this lasts; processes are started once and kept."""
        if self.resources.kind == "threads":
            with local_threads(workers, gpus=len(self.gpus)) as threads:
                yield threads
            return
        if self.remote is None:
            from ..runtime.processes import local_workers

            layout = share_gpus(len(self.gpus), workers) if self.gpus else ([1] * workers, [{}] * workers)
            self.remote = self.stack.enter_context(local_workers(*layout))
        self.remote.admit = partial(check_workers, self.remote, store, SCRATCH)
        self.remote.admit()
        yield self.remote


def share_gpus(gpus: int, workers: int) -> tuple[list[int], list[dict[str, str]]]:
    """The threads and the environment of one process for each GPU. Each sees only its own."""
    listed, count = os.environ.get("CUDA_VISIBLE_DEVICES"), min(gpus, workers)
    names = listed.split(",") if listed else list(map(str, range(count)))
    threads = [len(range(index, workers, count)) for index in range(count)]
    return threads, [{"CUDA_VISIBLE_DEVICES": name.strip()} for name in names[:count]]


def _share(gpu: Gpu, threads: int, processes: int) -> int:
    return max(int((gpu.memory * _GPU_FILL - processes * _CONTEXT_BYTES) / threads), 0)


def device_budget(gpu: Gpu, threads: int, processes: int, torch: bool) -> int:
    """What one task may take of a GPU. CuPy and PyTorch both keep what they free, so each has a share."""
    a_thread = _share(gpu, threads, processes)
    return max(int((a_thread - _NETWORK_BYTES) / 2 if torch else a_thread), 1)


def is_threaded(options: Options) -> bool:
    return isinstance(options.scheduler, str) and options.scheduler == "threads"


def _local(options: Options, in_memory: bool, torch: bool) -> tuple[Resources, tuple[Gpu, ...]]:
    budget, cores = options.memory or default_budget(), available_cores()
    gpus = choose_gpus(options.device, torch, most=options.workers)
    if not gpus:
        return Resources(budget, cores, options.workers or cores, options.scheduler, in_memory), ()
    smallest = min(gpus, key=lambda gpu: gpu.memory)
    usual = max(min(cores // len(gpus), _THREADS_A_GPU, smallest.memory // _GPU_BYTES_A_THREAD), 2) * len(
        gpus
    )
    workers = options.workers or usual
    room = device_budget(smallest, -(-max(workers, usual) // len(gpus)), 1, torch)
    whole = _share(smallest, 1, 1) * torch
    return Resources(budget, usual, workers, options.scheduler, in_memory, room, len(gpus), whole), gpus


@contextmanager
def deploy(options: Options, in_memory: bool) -> Iterator[Deployment]:
    torch = is_network(options.denoiser)
    with ExitStack() as stack:
        if is_threaded(options) or options.scheduler == "processes":
            yield Deployment(*_local(options, in_memory, torch), stack)
            return
        from ..runtime.cluster import connect, worker_gpus

        cluster = stack.enter_context(connect(options.scheduler))
        workers = cluster.workers()
        threads = [worker["nthreads"] for worker in workers]
        # Dask starts to spill and pause at 60 to 80% of a worker's limit
        limit = min(
            int(0.75 * (worker["memory_limit"] or 0)) or default_budget() // len(workers)
            for worker in workers
        )
        shared = worker_gpus(cluster, options.device, torch)
        room = min((device_budget(gpu, sum(users), len(users), torch) for gpu, users in shared), default=None)
        resources = Resources(
            options.memory or limit,
            max(sum(threads), available_cores()),
            max(threads),
            "cluster",
            False,
            room,
            hosts=len(workers),
            device_memory=min((_share(gpu, len(users), len(users)) for gpu, users in shared), default=0)
            * torch,
        )
        yield Deployment(resources, tuple(gpu for gpu, _ in shared), stack, cluster)
