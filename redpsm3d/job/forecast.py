"""What a job will need, before it runs: ``--dry-run`` and ``inspect``."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..model.pacing import Pacing
from ..options import Options
from ..priors import Block, Step, load_denoiser, load_movie_denoiser
from ..projector.operator import Operator, Partials
from ..scans.scan import Scan
from ..solver.model import node_count
from ..solver.settings import Settings, iterations_of
from ..storage.stores import MemoryStore, open_store
from ..storage.tiling import shape_of, whole
from ..tuning.decision import likely_settings
from .admission import check_job, first_plan, operator_for
from .deployment import deploy
from .planning import check_disk, demand_of, make_plan

_USUAL_RANK = 8
_TRIAL_VIEWS, _TRIAL_FRAMES = 32, 32
_OVERHEAD = 1.25  # reading, writing and the work on projections


def _fastest(work: Callable[[], object]) -> float:
    """The first call compiles."""
    times = []
    for _ in range(2):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def _seconds_an_iteration(operator: Operator, options: Options, settings: Settings, instants: int) -> float:
    """On one core: some views of the middle tile and one frame of it, scaled up to the whole."""
    views = np.unique(
        np.linspace(0, len(operator.weights) - 1, min(_TRIAL_VIEWS, operator.batch)).astype(int)
    )
    rays = replace(
        operator.rays, matrices=operator.rays.matrices[views], obliquity=operator.rays.obliquity[views]
    )
    few = replace(
        operator,
        rays=rays,
        weights=np.ones((len(views), min(settings.rank, {"local": 2, "spline": 5}.get(settings.basis, 256)))),
    )
    tile = few.tile(
        int(np.ravel_multi_index([count // 2 for count in operator.tiles.counts], operator.tiles.counts))
    )
    values = tile.zeros()
    sweep = (
        _fastest(lambda: tile.forward(values, Partials(MemoryStore(), "trial")))
        * len(operator.weights)
        / len(views)
    )
    passes = 2 * options.data_passes + 3 + settings.rank * (settings.rank < settings.temporal_dim)
    seconds, shape = sweep * (2 if settings.local else passes), shape_of(tile.region)
    denoiser = load_denoiser(options.denoiser, operator.device)
    if denoiser and settings.local:
        seconds += _seconds_a_voxel(options, operator.device, shape) * math.prod(shape) * settings.rank
    elif denoiser:
        frame = np.random.default_rng(0).normal(size=(1, *shape)).astype(np.float32)
        block, step = Block(frame, (0, 0, 0), whole(shape)), Step(1.0, 0, 0, shape)  # type: ignore[arg-type]
        seconds += _fastest(lambda: denoiser(block, step)) * node_count(
            settings.temporal_dim, instants, options.nodes == "all"
        )
    return seconds * _OVERHEAD * math.prod(operator.tiles.shape) / math.prod(shape_of(tile.region))


def _seconds_a_voxel(options: Options, device: str, tile: tuple[int, ...]) -> float:
    """Of denoising one frame through time, in the mean of a light and a full iteration."""
    shape: Any = (1, *(min(edge, 128) for edge in tile[1:]))
    frames = np.random.default_rng(0).normal(size=(_TRIAL_FRAMES, *shape)).astype(np.float32)
    denoiser, block = load_movie_denoiser(options.denoiser, device), Block(frames, (0, 0, 0), whole(shape))  # type: ignore[arg-type]
    steps = [Step(1.0, 0, 0, shape, light, _TRIAL_FRAMES) for light in (True, False)]
    return _fastest(lambda: [denoiser(block, step) for step in steps]) / (2 * frames.size)


def _duration(seconds: float) -> str:
    unit, size = next(
        pair
        for pair in (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
        if seconds >= 2 * pair[1] or pair[1] == 1
    )
    return f"{max(seconds / size, 1):.0f} {unit}"


def forecast(
    scan: Scan, options: Options, path: str | os.PathLike[str] | None = None, timed: bool = False
) -> dict[str, str]:
    """The plan in words. With ``timed``, a trial of a few seconds estimates the run time. Nothing is written."""
    check_job(scan, options)
    pacing = Pacing.of(scan.geometry, scan.times)
    with deploy(options, in_memory=False) as deployment:
        store = MemoryStore() if path is None else open_store(path)
        options, _ = first_plan(scan, options, pacing, deployment.resources, store)
        instants, settings = len(pacing.instants), likely_settings(options, pacing, len(scan.times))
        iterations = iterations_of(options, settings)
        model = f"rank {settings.rank}, temporal_dim {settings.temporal_dim}"
        if settings.local:
            model = f"local, rank {settings.rank}" + ", unless nothing changes" * (options.basis == "auto")
        elif not (options.rank or options.temporal_dim):
            size = min(_USUAL_RANK, instants)
            settings, model = (
                replace(settings, rank=size, temporal_dim=size),
                f"chosen at the start; planned here for rank {size}",
            )
        plan = make_plan(demand_of(scan, options, settings), deployment.resources, options.tile)
    check_disk(store, plan, resuming=bool(store.names("generations")))
    lines = {
        "Model": model + " without motion" * (options.motion != "off" and not settings.local),
        "Device": deployment.processor,
        **plan.describe(),
    }
    if timed and not (deployment.gpus and deployment.resources.kind == "cluster"):  # its GPUs are elsewhere
        workers = deployment.resources.cores if deployment.resources.kind == "cluster" else plan.workers
        seconds = _seconds_an_iteration(
            operator_for(scan, plan, deployment.device), options, settings, instants
        )
        workers = len(deployment.gpus) or workers
        total = seconds * iterations / min(workers, deployment.resources.cores, len(plan.tiles))
        lines["Time"] = (
            f"about {_duration(total)} for {iterations} iterations, and up to half as much to choose settings"
        )
    return lines
