"""Where a job's pieces are solved: in memory, on disk or on GPUs, and one at a time or side by side."""

import math
import shutil
from contextlib import suppress
from dataclasses import dataclass, replace

from ..errors import InputError
from ..options import format_size
from ..projector.fourier_route import GPU_GRAIN
from ..runtime.budget import PROCESS_BYTES, MiB
from ..solver.demand import Demand
from ..storage.results import Record
from ..storage.stores import FolderStore, Store
from ..storage.tiling import box_as_text
from .partition import CLIENT_BYTES, TILE_BYTES, Partition, Resources, fitted

_FEEDING_BYTES = 2 * TILE_BYTES  # of the host, for chunks on their way to and from the GPUs
_IDLE_WORKERS = 8  # for each piece on the Fourier route; with more, sharing one through the store is quicker
_PADDING = 1.15  # of a result in slabs, whose last chunks are not full
_SAFE = 0.8  # of the free disk, as a job does not shrink quite in proportion
_GPU_SPARE = 2048 * MiB  # of a GPU, for the temporary tensors of a task and the network's layers


@dataclass(frozen=True)
class Plan:
    host: Partition
    """Of the whole volume, for the stages before solving. Its workers, memory and disk are those of the whole job."""
    solving: Partition
    """Of the largest piece. On GPUs, its workers are those."""
    state_bytes: int
    in_slabs: bool
    """Otherwise the job is one piece."""
    on_gpus: bool = False
    """Whether the arrays of the iterations stay there."""
    at_once: int = 0
    """How many pieces run side by side, each as one task. With 0, all workers share one."""
    threads: int = 1
    """Of such a task."""
    looking_bytes: int = 0
    """Of disk, to look through the whole scan for change. Without them a job in slabs keeps its local basis."""

    def describe(self) -> dict[str, str]:
        def by(box: tuple[int, ...]) -> str:
            return " x ".join(map(str, box))

        inner = self.solving
        place = "on a GPU" if self.on_gpus else "in memory" if inner.scratch_in_memory else "on disk"
        each = format_size(inner.peak_bytes // inner.workers + _GPU_SPARE)
        gpus = f"{self.at_once or inner.workers}, with up to {each} each"
        return {
            **({"Pieces": f"up to {by(inner.tiles.shape)} voxels, solved {place}"} if self.in_slabs else {}),
            "Projector": "Fourier transforms of whole slices" if inner.stacks else "tile kernels",
            "Tiles": f"{len(inner.tiles)} of {by(inner.tiles.box)} voxels, {inner.batch} views at a time"
            + f", in windows of {inner.window} volumes" * bool(inner.window),
            "Blocks": f"{len(inner.blocks)} of {by(inner.blocks.box)} pixels",
            **({"On GPUs": gpus} if self.on_gpus else {}),
            "Workers": str(self.host.workers),
            "Memory": f"at most {format_size(self.host.peak_bytes)}",
            "Disk": f"at most {format_size(self.host.disk_bytes)}",
        }


def make_plan(demands: tuple[Demand, Demand], resources: Resources, tile: int | None = None) -> Plan:
    """For ``Method.demands``. Raise an ``InputError`` if the job does not fit."""
    if plan := resident_plan(demands, resources, tile):
        return plan
    whole, piece = demands
    host = fitted(whole, resources, tile)
    if not whole.slabs:
        return Plan(host, host, whole.state_bytes, False)
    result = whole.state_bytes * resources.in_memory
    solving, at_once, threads = _fitted_piece(
        piece, whole.pieces, replace(resources, budget=resources.budget - result), tile
    )
    job = replace(
        host,
        workers=min(host.workers, solving.workers),
        peak_bytes=max(host.peak_bytes, solving.peak_bytes + result),
        disk_bytes=_disk_in_slabs(whole, resources, at_once) + solving.disk_bytes,
    )
    return Plan(job, solving, whole.state_bytes, True, False, at_once, threads, host.disk_bytes)


def _disk_in_slabs(whole: Demand, resources: Resources, at_once: int) -> int:
    """For the result with its open seams, and for other processes a copy of a scan in memory."""
    unfinished = min((2 * at_once / whole.windows + 1) / whole.slabs, 1)
    copy = 4 * math.prod(whole.geometry.projection_shape) * (resources.kind != "threads")
    return int(whole.state_bytes * (_PADDING + whole.seams * unfinished) + copy) * (not resources.in_memory)


def resident_plan(demands: tuple[Demand, Demand], resources: Resources, tile: int | None) -> Plan | None:
    """One whose arrays stay on the GPUs, if there is one."""
    whole, piece = demands
    if not resources.device_memory or whole.guided:
        return None
    try:
        plan = _resident(whole, piece, resources, tile)
    except InputError:
        return None
    if not plan.in_slabs:
        return plan
    host = replace(plan.host, disk_bytes=_disk_in_slabs(whole, resources, plan.at_once))
    return replace(plan, host=host, looking_bytes=plan.host.disk_bytes)


def _resident(whole: Demand, piece: Demand, resources: Resources, tile: int | None) -> Plan:
    """GPUs are planned as a machine of their own. The host only reads, chooses and writes."""
    local = resources.kind == "threads"
    if not local and not whole.slabs:
        raise InputError("Processes share no arrays.")
    host = fitted(replace(whole, fourier=False), resources, tile)
    if host.spare_bytes - whole.state_bytes * resources.in_memory < _FEEDING_BYTES:
        raise InputError("The host cannot feed the GPUs.")
    host = replace(host, peak_bytes=min(host.peak_bytes + _FEEDING_BYTES, resources.budget))

    def shared_by(gpus: int) -> Plan:
        grain = GPU_GRAIN if whole.slabs else 1  # otherwise the tiles are the result's chunks
        machine = Resources(
            gpus * (resources.device_memory - _GPU_SPARE), gpus, gpus, "threads", True, grain=grain
        )
        return Plan(
            host,
            fitted(replace(piece, on_gpu=True), machine, tile),
            whole.state_bytes,
            bool(whole.slabs),
            True,
        )

    def one_each() -> Plan:
        threads = max(host.workers // (resources.gpus or 1), 1)
        return replace(shared_by(1), at_once=resources.gpus or resources.hosts, threads=threads)

    if not local:
        return one_each()
    if 1 < resources.gpus <= whole.pieces:
        with suppress(InputError):
            return one_each()
    return shared_by(resources.gpus)


def _fitted_piece(
    demand: Demand, pieces: int, resources: Resources, tile: int | None
) -> tuple[Partition, int, int]:
    """With ``Plan.at_once`` and ``threads``. Processes share no memory, so each thread or worker takes a piece."""
    if resources.kind == "threads":
        try:
            return fitted(demand, replace(resources, in_memory=True), tile), 0, 1
        except InputError:
            if resources.in_memory:
                raise
    elif pieces >= resources.cores:
        with suppress(InputError):
            at_once = resources.cores if resources.kind == "cluster" else resources.workers
            return _one_a_task(demand, resources, tile), at_once, 1
    if resources.kind == "cluster" and pieces * (_IDLE_WORKERS if demand.fourier else 1) >= resources.hosts:
        threads = resources.workers
        with suppress(InputError):
            worker = Resources(resources.budget, threads, threads, "threads", True, resources.device_budget)
            solving = fitted(demand, worker, tile)
            return solving, resources.hosts, solving.workers
    return fitted(demand, resources, tile), 0, 1


def _one_a_task(demand: Demand, resources: Resources, tile: int | None) -> Partition:
    """Each task is planned as a small machine. The threads of a cluster's worker share one process."""
    if resources.kind == "cluster":
        tasks, fixed, shared = resources.workers, PROCESS_BYTES, PROCESS_BYTES
    else:
        tasks, fixed, shared = max(resources.cores, resources.workers), CLIENT_BYTES, 0
    budget = (resources.budget - fixed) // tasks + shared
    one = fitted(demand, Resources(budget, 1, 1, "threads", True, resources.device_budget), tile)
    return replace(one, workers=resources.workers, peak_bytes=fixed + tasks * (one.peak_bytes - shared))


def _still_needed(plan: Plan, record: Record | None) -> int:
    """Finished slabs are there already, and so is one of a whole piece's two generations."""
    if record is None or record.settings is None:
        return plan.host.disk_bytes
    if not plan.in_slabs:
        return plan.host.disk_bytes - plan.state_bytes // 2 * (record.generation is not None)
    left = 1 - (record.slabs or {}).get("slices", 0) / plan.host.tiles.shape[0]
    return int(left * plan.state_bytes) + plan.solving.disk_bytes


def free_bytes(store: Store) -> float:
    if not isinstance(store, FolderStore):
        return math.inf
    return shutil.disk_usage(next(path for path in (store.root, *store.root.parents) if path.exists())).free


def check_disk(store: Store, plan: Plan, record: Record | None = None) -> None:
    """``record`` is the store's, if its job may have begun."""
    resuming = record is not None and record.settings is not None
    if (needed := _still_needed(plan, record)) > (free := free_bytes(store)):
        raise InputError(
            f"This job needs {format_size(needed)} of disk for {store}, but {format_size(free)} is free. "
            f"Make room{'' if resuming else _smaller(plan, free / needed)}."
        )


def _smaller(plan: Plan, share: float) -> str:
    """Ways to a job of at most this ``share`` of the disk."""
    shape, share = plan.host.tiles.shape, share * _SAFE
    factor, rows = math.ceil(max(share, 1e-12) ** (-1 / (2 + (shape[0] > 1)))), int(shape[0] * share)
    ways = [f"--bin {factor}", *[f"--rows with {rows} at a time"] * (rows > 0)]
    kept = share - plan.solving.disk_bytes / plan.host.disk_bytes  # a region's pieces are as wide as before
    if plan.in_slabs and kept > 0 and (edge := int(math.sqrt(kept * math.prod(shape[1:])))):
        middle = [slice(max(size - edge, 0) // 2, min((size + edge) // 2, size)) for size in shape[1:]]
        ways.append(f"--region :,{box_as_text(tuple(middle))}")
    return ", or try " + " or ".join(ways)
