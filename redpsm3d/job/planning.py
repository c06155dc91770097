"""Fitting a job into its memory budget: the tile, the block of views, and how many tasks run at once."""

import math
import shutil
from dataclasses import dataclass, field, replace

import numpy as np

from redpsm3d_kernels.patch_shape import PATCH

from ..errors import InputError
from ..geometry.rays import Rays, central_slopes
from ..options import format_size
from ..projector.slabs import Slabs
from ..runtime.budget import PROCESS_BYTES, MiB
from ..solver.guiding import guiding_bytes
from ..storage.stores import FolderStore, Store
from ..storage.tiling import Grid, split_volume
from .demand import Demand

TORCH_BYTES = 230 * MiB
CUDA_BYTES = 600 * MiB
"""Of the host, for CuPy, and as much again for PyTorch's CUDA libraries. An estimate, never measured."""
CLIENT_BYTES = 330 * MiB
"""The process that starts worker processes. It runs the scheduler and the trials."""
TRIAL_BYTES = 48 * MiB
"""The least that the reduced problem needs."""

_LEAST_SHARE = 64 * MiB  # with less for each task, tiles get so small that fewer workers do better
_FILL = 0.85  # the allocator keeps some of what is freed
_LARGEST_TILE = 1 << 22  # voxels; beyond this, larger tiles gain nothing
_TILE_BYTES = 128 * MiB  # of Λ in a chunk
_BLOCK_PIXELS = 1 << 20
_BLOCK_COPIES = 10
_WINDOW_COPIES = 4
_SCRATCH_ARRAYS = 9  # the data and the vectors of the conjugate gradients
_LOCAL_ARRAYS = 2  # the data and the filtered misfit
_HALO, _HALO_THROUGH_TIME = 8, 10
_LAYER_COPIES = 10  # of a layer, while it is denoised through time
_CARRIED_COPIES = 72  # frames, while a few are carried along their paths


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

    def describe(self) -> dict[str, str]:
        def by(box: tuple[int, ...]) -> str:
            return " x ".join(map(str, box))

        inner = self.piece or self
        place = "in memory" if inner.scratch_in_memory else "on disk"
        return {
            **({"Pieces": f"up to {by(inner.tiles.shape)} voxels, solved {place}"} if self.piece else {}),
            "Projector": "Fourier transforms of whole slices" if inner.slabs else "tile kernels",
            "Tiles": f"{len(inner.tiles)} of {by(inner.tiles.box)} voxels, {inner.batch} views at a time"
            + f", in windows of {inner.window} volumes" * bool(inner.window),
            "Blocks": f"{len(inner.blocks)} of {by(inner.blocks.box)} pixels",
            "Workers": str(self.workers),
            "Memory": f"at most {format_size(self.peak_bytes)}",
            "Disk": f"at most {format_size(self.disk_bytes)}",
        }


def _layer_share(tiles: Grid, network: bool) -> float:
    """The largest share of a tile that is denoised through time at once."""
    return 1 / (tiles.box[0] if tiles.shape[0] < PATCH else min(tiles.box)) if network else 1.0


class _Costs:
    """The memory that tasks take, for a choice of tiles."""

    def __init__(self, demand: Demand, tiles: Grid, slopes: np.ndarray, room: float, cores: int) -> None:
        self.tiles, self.slabs = tiles, None
        views, rows, columns = shape = demand.geometry.projection_shape
        spanned = (slopes @ (np.array(tiles.box) + 2 * np.array(demand.reach))).max(axis=0) + 4
        window = 4 * math.prod(np.minimum(spanned, (rows, columns)))
        padded = 4 * math.prod(np.minimum(spanned, (rows, columns)) + np.array([20 if rows > 1 else 0, 16]))

        pixels = max(min(_BLOCK_PIXELS, int(room / (4 * _BLOCK_COPIES))), columns)
        band = -(-rows // -(-rows // max(min(pixels // (columns * min(views, 16)), rows), 1)))
        batches = -(-views // int(min(max(room / 3 / (_WINDOW_COPIES * padded), 8), 512)))
        blocks_in_batch = -(-views // (batches * max(pixels // (band * columns), 1)))
        depth = -(-views // (batches * blocks_in_batch))
        self.blocks, self.batch = Grid(shape, (depth, band, columns)), depth * blocks_in_batch

        tile = 4 * math.prod(tiles.box)
        halo = _HALO_THROUGH_TIME if demand.window else _HALO
        wide = 4 * math.prod(
            min(edge + 2 * halo, size) for edge, size in zip(tiles.box, tiles.shape, strict=True)
        )
        rank, channels = demand.window or demand.rank, demand.window or demand.channels
        largest = max(rank, channels * demand.has_prior)
        windows = _WINDOW_COPIES * padded * self.batch
        projecting = tile * (rank + demand.field_volumes) + max(
            windows, tile * (rank + largest + demand.field_volumes / 3)
        )
        comparing = tile * (channels + 2 * rank)
        denoising: float = demand.has_prior * (
            wide * (channels + largest)
            + tile * (2 * channels + largest)
            + 4 * max(wide * demand.nodes_at_once, min(wide * 2 * channels, 4 * MiB))
            + demand.denoiser_bytes
        )
        if demand.window and demand.has_prior:
            block = wide * min(rank + 2 * demand.time_halo, demand.rank)
            layer = max(block * _layer_share(tiles, demand.torch[1]), min(block, 4 * MiB))
            denoising = max(
                block + 2 * tile * rank + _LAYER_COPIES * layer + demand.denoiser_bytes, 7 * tile * rank
            )
        tracing = 0
        if lattice := demand.lattice:
            held = 4 * lattice.most_held(tiles.box) * (lattice.held_frames() + _CARRIED_COPIES)
            denoising = max(
                denoising, held + block + 3 * tile * rank + _LAYER_COPIES * layer + demand.denoiser_bytes
            )
            tracing = lattice.tracing_bytes
        if demand.guided:
            denoising = max(denoising, guiding_bytes(tiles, channels))
        summing = 4 * _BLOCK_COPIES * math.prod(self.blocks.box) + window * self.batch
        shares = window * views * len(tiles)
        if demand.fourier:
            self.slabs = Slabs.of(tiles.shape, shape, demand.rank, bool(demand.window), cores, room)
            projecting, summing, shares = self.slabs.task_bytes, 0, 6 * math.prod(shape)
            if not demand.piece:  # which only reads the scan by these blocks
                self.blocks, self.batch = self.slabs.blocks, self.slabs.batch
        self.least = int(max(projecting * demand.fourier, tracing)) + 4 * MiB
        """What smaller tiles cannot lower."""
        self.task = int(max(projecting, comparing, denoising, summing, tracing)) + 4 * MiB
        arrays = _LOCAL_ARRAYS if demand.window else _SCRATCH_ARRAYS + rank * demand.learns_temporal
        self.scratch = int(shares) + 4 * arrays * math.prod(shape)


def make_plan(demand: Demand, resources: Resources, tile: int | None = None) -> Plan:
    """Raise an ``InputError`` if the job does not fit."""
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


def _fitted_piece(demand: Demand, count: int, resources: Resources, tile: int | None) -> Plan:
    """In memory if it fits. Processes share none, so each then takes a slab, if there are enough."""
    try:
        if resources.kind == "threads":
            return _fitted(demand, replace(resources, in_memory=True), tile)
        if count >= resources.cores:
            return _one_a_task(demand, resources, tile)
    except InputError:
        if resources.in_memory:
            raise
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
    geometry, kind = demand.geometry, resources.kind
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
    held = (demand.state_bytes + 4 * math.prod(shape)) * resources.in_memory

    def peak(costs: _Costs, tasks: int, scratch: bool) -> int:
        working = tasks * costs.task + scratch * costs.scratch + held
        return int(fixed + each * tasks + max(working, TRIAL_BYTES) / _FILL)

    def share(tasks: int) -> float:
        return ((resources.budget - fixed - each * tasks) * _FILL - held) / tasks

    def costs_for(tasks: int) -> _Costs:
        room = max(share(tasks), 16 * MiB)
        room = min(room, resources.device_budget or room, 1024 * MiB)
        if tile is not None:
            return _Costs(
                demand, Grid(shape, tuple(min(tile, size) for size in shape)), slopes, room, resources.cores
            )
        volumes = demand.window or max(demand.rank, demand.channels * demand.has_prior)
        voxels = min(_LARGEST_TILE, _TILE_BYTES // (4 * volumes))
        while True:
            costs = _Costs(
                demand, split_volume(shape, voxels, resources.cores, views), slopes, room, resources.cores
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
