"""A job's workers, and its scan laid out for them."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from ..model.pacing import Pacing
from ..options import Options
from ..projector.operator import Operator
from ..runtime.progress import Reporter
from ..runtime.scheduling import GpuRunner
from ..scans.blocks import parts_of
from ..scans.scan import Scan
from ..solver.data_term import DataTerm
from ..solver.method import BlockedScan
from ..solver.workspace import Workspace
from ..storage.stores import MemoryStore, Store, mirrored, without_sync
from .admission import operator_for
from .deployment import Deployment
from .partition import Partition
from .planning import Plan
from .survey import InPlace


@dataclass(frozen=True)
class Job:
    """What all stages share."""

    scan: Scan
    options: Options
    store: Store
    deployment: Deployment
    reporter: Reporter
    confirm: Callable[[], None]
    """Checks that the store is still ours."""
    running: ExitStack
    """Holds the workers of the present plan."""
    is_from_earlier_release: bool
    """See ``was_prepared_otherwise``."""
    source: dict[str, Any] | None = None
    """Where the scan lies now."""

    def start_workers(self, host: Partition) -> Workspace:
        runner = self.running.enter_context(self.deployment.runner(host.workers, self.store))
        scratch = MemoryStore() if host.scratch_in_memory else without_sync(self.store)
        if host.roomy:
            return Workspace(runner, mirrored(self.store), scratch, scratch)
        return Workspace(runner, self.store, scratch)


def blocked(
    scan: Scan, data: DataTerm, operator: Operator, jumps: Sequence[float] = ()
) -> tuple[BlockedScan, Pacing]:
    """The pacing knows only the views that count, so that no knot is spent on the others."""
    parts = parts_of(scan.projections)
    counted = data.counted[::parts]
    pacing = Pacing.of(scan.geometry if counted.all() else scan.geometry[counted], scan.times[counted], jumps)
    return BlockedScan(
        operator, data, scan.times.repeat(parts), pacing.global_clock(), pacing.sweeps, parts
    ), pacing


@dataclass(frozen=True)
class Site:
    plan: Plan
    space: Workspace
    scan: BlockedScan
    pacing: Pacing

    def _in(self, space: Workspace, partition: Partition, may_stay: bool) -> "Site":
        operator, data = (
            operator_for(self.scan.operator.rays, partition, self.scan.operator.device),
            self.scan.data,
        )
        data = data if may_stay and isinstance(data.projections, InPlace) else data.moved(space, operator)
        return replace(self, space=space, scan=replace(self.scan, operator=operator, data=data))

    def under(self, plan: Plan, job: Job) -> "Site":
        """Moved to the tiles, blocks and workers of another plan."""
        if plan == self.plan:
            return self
        job.running.close()
        return replace(self, plan=plan)._in(job.start_workers(plan.host), plan.host, plan.in_slabs)

    def on_gpus(self) -> "Site":
        """With the scan and all later arrays on them."""
        gpus = GpuRunner(tuple(range(self.plan.solving.workers)))
        return self._in(Workspace(self.space.runner, gpus=gpus), self.plan.solving, False)
