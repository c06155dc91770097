"""Fitting a demand into a memory budget: the tile, the block of views, and how many tasks run at once."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..errors import InputError
from ..geometry.rays import Rays, central_slopes
from ..options import format_size
from ..projector.fourier_route import SliceStacks
from ..runtime.budget import PROCESS_BYTES, MiB
from ..solver.demand import Demand
from ..storage.tiling import Grid, split_volume
from .costs import Costs

TORCH_BYTES = 230 * MiB
CUDA_BYTES = 700 * MiB
"""Of the host, for CuPy, and as much again for PyTorch's CUDA libraries. Only their sum was measured."""
CLIENT_BYTES = 330 * MiB
"""The process that starts worker processes. It runs the trials."""
TRIAL_BYTES = 48 * MiB
"""The least that the reduced problem needs."""

_LEAST_SHARE = 64 * MiB  # with less for each task, tiles get so small that fewer workers do better
_LEAST_ON_A_GPU = 1024 * MiB  # for a task; with a quarter of it, launches made a job eight times as slow
_FILL = 0.85  # the allocator keeps some of what is freed
_LARGEST_TILE = 1 << 22  # voxels; beyond this, larger tiles gain nothing
TILE_BYTES = 128 * MiB  # of Λ in a chunk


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
class Partition:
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
    spare_bytes: int = field(compare=False)
    """What the reduced problem may take."""
    stacks: SliceStacks | None = None


def fitted(demand: Demand, resources: Resources, tile: int | None) -> Partition:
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
    # A GPU's one task would take all that is left, so room is kept for the scratch arrays and the tiles' shares.
    reserved = 4 * (demand.scratch_arrays + 2) * math.prod(geometry.projection_shape) * demand.on_gpu

    def peak(costs: Costs, tasks: int, scratch: bool) -> int:
        working = tasks * costs.task + scratch * costs.scratch + held
        return int(fixed + each * tasks + max(working, TRIAL_BYTES) / _FILL)

    def share(tasks: int) -> float:
        return ((resources.budget - fixed - each * tasks) * _FILL - held - reserved) / tasks

    def costs_for(tasks: int) -> Costs:
        room = max(share(tasks), _LEAST_ON_A_GPU if demand.on_gpu else 16 * MiB)
        room = min(room, resources.device_budget or room, grain * 1024 * MiB)
        costs_of = partial(Costs, demand, slopes, room, resources.cores, grain)
        if tile is not None:
            return costs_of(Grid(shape, tuple(min(tile, size) for size in shape)))
        volumes = demand.window or max(demand.rank, demand.channels * demand.has_prior)
        voxels = grain * min(_LARGEST_TILE, TILE_BYTES // (4 * volumes))
        while True:
            costs = costs_of(split_volume(shape, voxels, resources.cores, views))
            if math.prod(costs.tiles.box) <= demand.smallest_tile or costs.task <= max(room, costs.least):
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
        remedy += ", or choose the device 'cpu', as CUDA's libraries take much of it" * on_gpu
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
    # In windows of time, holding arrays gains little for the work on each byte, and the peak would grow with the scan.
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
    return Partition(
        costs.tiles,
        costs.blocks,
        costs.batch,
        demand.window,
        workers,
        keep,
        roomy,
        peak(costs, workers, keep) + volumes * roomy,
        int(disk),
        int(spare),
        costs.stacks,
    )
