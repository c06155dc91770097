"""Fitting a job into its memory budget: the tile, the block of views, and how many tasks run at once."""

import math
import shutil
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import InputError
from ..geometry.rays import Rays, central_slopes
from ..options import format_size
from ..projector.slabs import Slabs
from ..runtime.budget import PROCESS_BYTES, MiB
from ..storage.stores import FolderStore, Store
from ..storage.tiling import Grid, split_volume
from .costs import Costs
from .demand import Demand

TORCH_BYTES = 230 * MiB
CUDA_BYTES = 600 * MiB
"""Of the host, for CuPy, and as much again for PyTorch's CUDA libraries. An estimate, never measured."""
CLIENT_BYTES = 330 * MiB
"""The process that starts worker processes. It runs the trials."""
TRIAL_BYTES = 48 * MiB
"""The least that the reduced problem needs."""

_LEAST_SHARE = 64 * MiB  # with less for each task, tiles get so small that fewer workers do better
_FILL = 0.85  # the allocator keeps some of what is freed
_LARGEST_TILE = 1 << 22  # voxels; beyond this, larger tiles gain nothing
_TILE_BYTES = 128 * MiB  # of Λ in a chunk
_FEEDING_BYTES = 2 * _TILE_BYTES  # of the host, for chunks on their way to and from the GPUs
_IDLE_WORKERS = 8  # for each slab. With more, sharing a piece through the store may be quicker
_GPU_GRAIN = 4
_GPU_SPARE = 4096 * MiB  # of a GPU, for the temporary tensors of a task and the network's layers


@dataclass(frozen=True)
class Resources:
    budget: int
    """Of all local processes together; on a cluster, of each worker."""
    cores: int
    """Of the machine, or of the whole cluster. The tiles depend on this, not on ``workers``."""
    workers: int
    """Local tasks at once; on a cluster, the threads of a worker."""
    kind: str
    """``threads``, ``processes`` or ``cluster``."""
    in_memory: bool
    device_budget: int | None = None
    """What one task may take of a GPU's memory, if one is used."""
    gpus: int = 0
    """Local ones. With ``processes``, each has one process, and the workers are its threads."""
    device_memory: int = 0
    """What a GPU can hold of a job's arrays, for each process that uses it. 0 without PyTorch."""
    hosts: int = 1
    """Of a cluster: its workers."""
    grain: int = 1
    """Tasks may be so many times as large as suits a CPU."""


@dataclass(frozen=True)
class Plan:
    tiles: Grid
    blocks: Grid
    batch: int
    window: int | None
    workers: int
    scratch_in_memory: bool
    roomy: bool
    """Whether a job on disk has room to keep all its volumes in memory too, and so only writes."""
    peak_bytes: int
    disk_bytes: int
    state_bytes: int
    spare_bytes: int = field(compare=False)
    """What the reduced problem may take."""
    slabs: Slabs | None = None
    piece: "Plan | None" = None
    """For the largest piece, if the job is finished in pieces."""
    at_once: int = 0
    """In the plan of a piece: how many slabs run side by side, each as one task. With 0, all workers share one."""
    threads: int = 1
    """Of such a task."""
    on_gpus: "Plan | None" = None
    """For the iterations, of the job or of a piece, if their arrays stay on GPUs. Its workers are those GPUs."""

    @property
    def iterating(self) -> "Plan":
        return self.on_gpus or self.piece or self

    def describe(self) -> dict[str, str]:
        def by(box: tuple[int, ...]) -> str:
            return " x ".join(map(str, box))

        inner = self.iterating
        place = "on a GPU" if self.on_gpus else "in memory" if inner.scratch_in_memory else "on disk"
        each = format_size(inner.peak_bytes // inner.workers + _GPU_SPARE)
        gpus = f"{inner.at_once or inner.workers}, with up to {each} each"
        return {
            **({"Pieces": f"up to {by(inner.tiles.shape)} voxels, solved {place}"} if self.piece else {}),
            "Projector": "Fourier transforms of whole slices" if inner.slabs else "tile kernels",
            "Tiles": f"{len(inner.tiles)} of {by(inner.tiles.box)} voxels, {inner.batch} views at a time"
            + f", in windows of {inner.window} volumes" * bool(inner.window),
            "Blocks": f"{len(inner.blocks)} of {by(inner.blocks.box)} pixels",
            **({"Kept on GPUs": gpus} if self.on_gpus else {}),
            "Workers": str(self.workers),
            "Memory": f"at most {format_size(self.peak_bytes)}",
            "Disk": f"at most {format_size(self.disk_bytes)}",
        }


def make_plan(demand: Demand, resources: Resources, tile: int | None = None) -> Plan:
    """Raise an ``InputError`` if the job does not fit."""
    if resources.device_memory and not demand.guided:
        with suppress(InputError):
            return _resident(demand, resources, tile)
    plan = _fitted(demand, resources, tile)
    if demand.piece is None:
        return plan
    result = demand.state_bytes * resources.in_memory
    piece = _fitted_piece(
        demand.piece, demand.slabs, replace(resources, budget=resources.budget - result), tile
    )
    return replace(
        plan,
        piece=piece,
        workers=min(plan.workers, piece.workers),
        peak_bytes=max(plan.peak_bytes, piece.peak_bytes + result),
        disk_bytes=plan.disk_bytes + piece.disk_bytes,
    )


def _resident(demand: Demand, resources: Resources, tile: int | None) -> Plan:
    """GPUs are planned as a machine of their own. The host only reads, chooses, traces paths and writes."""
    local, solved = resources.kind == "threads", demand.piece or demand
    if not local and not demand.piece:
        raise InputError("Processes share no arrays.")

    def shared_by(gpus: int) -> Plan:
        grain = _GPU_GRAIN if demand.piece else 1  # otherwise the tiles are the result's chunks
        machine = Resources(
            gpus * (resources.device_memory - _GPU_SPARE), gpus, gpus, "threads", True, grain=grain
        )
        return _fitted(solved, machine, tile)

    def one_each() -> Plan:
        threads = max(outer.workers // (resources.gpus or 1), 1)
        return replace(shared_by(1), at_once=resources.gpus or resources.hosts, threads=threads)

    outer = _fitted(replace(demand, fourier=False), resources, tile)
    inner = None if local else one_each()
    if local and 1 < resources.gpus <= demand.slabs:
        with suppress(InputError):
            inner = one_each()
    inner = inner or shared_by(resources.gpus)
    if outer.spare_bytes - demand.state_bytes * resources.in_memory < _FEEDING_BYTES:
        raise InputError("The host cannot feed the GPUs.")
    peak = min(outer.peak_bytes + _FEEDING_BYTES, resources.budget)
    return replace(outer, piece=inner if demand.piece else None, on_gpus=inner, peak_bytes=peak)


def _fitted_piece(demand: Demand, count: int, resources: Resources, tile: int | None) -> Plan:
    """In memory if it fits. Processes share none, so each thread then takes a slab, or else each worker."""
    if resources.kind == "threads":
        try:
            return _fitted(demand, replace(resources, in_memory=True), tile)
        except InputError:
            if resources.in_memory:
                raise
    elif count >= resources.cores:
        with suppress(InputError):
            return _one_a_task(demand, resources, tile)
    if resources.kind == "cluster" and count * _IDLE_WORKERS >= resources.hosts:
        threads = resources.workers
        with suppress(InputError):
            worker = Resources(resources.budget, threads, threads, "threads", True, resources.device_budget)
            plan = _fitted(demand, worker, tile)
            return replace(plan, at_once=resources.hosts, threads=plan.workers)
    return _fitted(demand, resources, tile)


def _one_a_task(demand: Demand, resources: Resources, tile: int | None) -> Plan:
    """Each task is planned as a small machine. The threads of a cluster's worker share one process."""
    if resources.kind == "cluster":
        tasks, at_once, fixed, shared = resources.workers, resources.cores, PROCESS_BYTES, PROCESS_BYTES
    else:
        tasks, at_once, fixed, shared = (
            max(resources.cores, resources.workers),
            resources.workers,
            CLIENT_BYTES,
            0,
        )
    budget = (resources.budget - fixed) // tasks + shared
    plan = _fitted(demand, Resources(budget, 1, 1, "threads", True, resources.device_budget), tile)
    peak = fixed + tasks * (plan.peak_bytes - shared)
    return replace(plan, workers=resources.workers, at_once=at_once, peak_bytes=peak)


def _fitted(demand: Demand, resources: Resources, tile: int | None) -> Plan:
    """The largest tiles that fit. They are sized for all cores, so that ``workers`` does not change the answer."""
    geometry, kind, grain = demand.geometry, resources.kind, resources.grain
    shape, views = geometry.volume_shape, len(geometry)
    sample = geometry[np.unique(np.linspace(0, views - 1, 256).astype(int))]
    slopes = np.abs(central_slopes(Rays.of(sample).matrices, shape)) * (
        1.25 if geometry.mode == "cone" else 1
    )
    on_gpu = resources.device_budget is not None
    torch = demand.torch[on_gpu]
    process = PROCESS_BYTES + TORCH_BYTES * torch + CUDA_BYTES * (1 + torch) * on_gpu + 1024 * views
    fixed, each = (CLIENT_BYTES, process) if kind == "processes" else (process, 0)
    if kind == "processes" and resources.gpus:
        fixed, each = fixed + CUDA_BYTES + process * resources.gpus, 0
    elif kind == "threads" and resources.gpus:
        fixed += CUDA_BYTES * (resources.gpus - 1)
    held = (demand.state_bytes + 4 * math.prod(shape)) * resources.in_memory

    def peak(costs: Costs, tasks: int, scratch: bool) -> int:
        working = tasks * costs.task + scratch * costs.scratch + held
        return int(fixed + each * tasks + max(working, TRIAL_BYTES) / _FILL)

    def share(tasks: int) -> float:
        return ((resources.budget - fixed - each * tasks) * _FILL - held) / tasks

    def costs_for(tasks: int) -> Costs:
        room = max(share(tasks), 16 * MiB)
        room = min(room, resources.device_budget or room, grain * 1024 * MiB)
        if tile is not None:
            return Costs(
                demand,
                Grid(shape, tuple(min(tile, size) for size in shape)),
                slopes,
                room,
                resources.cores,
                grain,
            )
        volumes = demand.window or max(demand.rank, demand.channels * demand.has_prior)
        voxels = grain * min(_LARGEST_TILE, _TILE_BYTES // (4 * volumes))
        while True:
            costs = Costs(
                demand,
                split_volume(shape, voxels, resources.cores, views),
                slopes,
                room,
                resources.cores,
                grain,
            )
            # What is pulled back along paths has a wide rim, which would be most of a small tile's work.
            smallest = math.prod(costs.tiles.box) <= 1 << (
                16 if demand.lattice else 12 if demand.window else 14
            )
            if smallest or costs.task <= max(room, costs.least):
                return costs
            voxels = int(math.prod(costs.tiles.box) * 0.9)

    tasks = resources.workers if kind == "cluster" else resources.cores
    while (
        tasks > 1
        and kind != "cluster"
        and (
            share(tasks) < _LEAST_SHARE
            or peak(costs_for(tasks), tasks, resources.in_memory) > resources.budget
        )
    ):
        tasks = tasks * 3 // 4
    costs = costs_for(tasks)
    needed = peak(costs, tasks, resources.in_memory)
    if needed > resources.budget:
        remedy = (
            "give a path for the result" if held else "choose a smaller tile" if tile else "lower the rank"
        )
        raise InputError(
            f"This job needs at least {format_size(math.ceil(needed / MiB + 1) * MiB)} of memory"
            f"{' on each worker' * (kind == 'cluster')}, but its budget is {format_size(resources.budget)}. "
            f"Raise memory, or {remedy}."
        )
    if resources.device_budget is not None and costs.task > resources.device_budget:
        raise InputError(
            f"A task of this job needs {format_size(costs.task)} of a GPU's memory, but its share is "
            f"{format_size(resources.device_budget)}. Choose fewer workers, a smaller tile or the device 'cpu'."
        )
    workers = resources.workers
    while workers > tasks and peak(costs, workers, resources.in_memory) > resources.budget:
        workers -= 1
    # A local basis does so much work on each byte that holding arrays gains little, and its peak would grow.
    may_keep = kind == "threads" and not demand.window
    keep = resources.in_memory or (may_keep and peak(costs, workers, True) <= resources.budget)
    padding = math.prod(costs.tiles.box) * len(costs.tiles) / math.prod(shape)
    padding *= 1 + -demand.rank % (demand.window or 1) / demand.rank
    volumes = int(
        (demand.state_bytes + 4 * (demand.rank + demand.channels) * math.prod(shape)) * padding / _FILL
    )
    roomy = keep and not resources.in_memory and peak(costs, workers, keep) + volumes <= resources.budget
    disk = (demand.state_bytes * padding + costs.scratch * (not keep)) * (not resources.in_memory)
    spare = (resources.budget - fixed - each * workers) * _FILL - keep * 4 * math.prod(
        geometry.projection_shape
    )
    return Plan(
        costs.tiles,
        costs.blocks,
        costs.batch,
        demand.window,
        workers,
        keep,
        roomy,
        peak(costs, workers, keep) + volumes * roomy,
        int(disk),
        demand.state_bytes,
        int(spare),
        costs.slabs,
    )


def check_disk(store: Store, plan: Plan, resuming: bool = False) -> None:
    """When resuming, one of the two generations is on the disk already."""
    already_there = plan.state_bytes // 2 * resuming
    if isinstance(store, FolderStore):
        folder = next(path for path in (store.root, *store.root.parents) if path.exists())
        free = shutil.disk_usage(folder).free
        if plan.disk_bytes - already_there > free:
            raise InputError(
                f"This job needs {format_size(plan.disk_bytes - already_there)} of disk for {store}, but "
                f"{format_size(free)} is free. Make room, or lower the rank or the resolution."
            )
