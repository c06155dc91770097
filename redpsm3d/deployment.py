"""From the options ``scheduler``, ``workers``, ``memory`` and ``device`` to someone who runs tasks."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from .devices import choose_device
from .options import Options
from .planning import Resources, default_budget
from .scheduling import Runner, available_cores, local_threads
from .solver.workspace import SCRATCH
from .storage.stores import Store


@dataclass
class Deployment:
    resources: Resources
    device: str
    stack: ExitStack = field(repr=False)
    """Holds what was started, until the job ends."""
    cluster: Runner | None = None

    @contextmanager
    def runner(self, workers: int, store: Store) -> Iterator[Runner]:
        """Threads for as long as this lasts; processes are started once and kept."""
        if self.resources.kind == "threads":
            with local_threads(workers) as threads:
                yield threads
            return
        from .cluster import ClusterRunner, check_workers, local_processes

        if self.cluster is None:
            self.cluster = self.stack.enter_context(local_processes(workers))
        assert isinstance(self.cluster, ClusterRunner)
        check_workers(self.cluster, store, SCRATCH)
        yield self.cluster


def is_threaded(options: Options) -> bool:
    return isinstance(options.scheduler, str) and options.scheduler == "threads"


@contextmanager
def deploy(options: Options, in_memory: bool) -> Iterator[Deployment]:
    with ExitStack() as stack:
        if is_threaded(options) or options.scheduler == "processes":
            cores = available_cores()
            resources = Resources(
                options.memory or default_budget(),
                cores,
                options.workers or cores,
                options.scheduler,
                in_memory,
            )
            yield Deployment(resources, choose_device(options.device), stack)
            return
        from .cluster import connect

        cluster = stack.enter_context(connect(options.scheduler))
        workers = cluster.workers()
        threads = [worker["nthreads"] for worker in workers]
        # Dask starts to spill and pause at 60 to 80% of a worker's limit
        limit = min(
            int(0.75 * (worker["memory_limit"] or 0)) or default_budget() // len(workers)
            for worker in workers
        )
        resources = Resources(
            options.memory or limit, max(sum(threads), available_cores()), max(threads), "cluster", False
        )
        yield Deployment(resources, choose_device(options.device), stack, cluster)
