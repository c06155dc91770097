"""How long a job's iterations will take, from timing a little of the same work on this machine."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.memory import recycling

from ..options import Options
from ..projector.operator import Operator, Partials
from ..projector.projection import as_stored
from ..runtime.scheduling import GpuRunner, Runner
from ..solver.following import UNBIASED_STEPS, Tracing
from ..solver.prior_step import PriorSweep
from ..solver.problem import Problem
from ..solver.settings import Settings
from ..storage.stores import MemoryStore
from ..storage.tiling import Grid, shape_of
from ..tuning.reduction import ReducedScan
from ..tuning.trials import Trials
from .planning import Plan

T = TypeVar("T")

_PIXELS, _VOXEL_VIEWS = 1 << 23, 1 << 29  # of a rehearsed pass
_FILTERS_A_PASS = {True: 1.0, False: 2.0}
"""The work on projections, in filterings of them: with a local basis, and with conjugate gradients."""
_LIGHT_COST, _STATIC_PASSES = 0.6, 9
_SECONDS_A_BYTE = 1.5e-9  # written to a store and read back, of one core


@dataclass(frozen=True)
class _Stopwatch:
    """A runner that times tasks by their kind."""

    runner: Runner
    seconds: dict[type, list[float]] = field(default_factory=lambda: defaultdict(list))

    def map(self, task: Callable[[int], T], count: int) -> list[T]:
        seconds = self.seconds[type(task)]

        def timed(index: int) -> T:
            start = time.perf_counter()
            result = task(index)
            seconds.append(time.perf_counter() - start)
            return result

        return self.runner.map(timed, count)


@dataclass(frozen=True)
class PriorCost:
    """In seconds of one core, for a voxel of one stored volume. It depends on what the sample shows."""

    denoising: float
    """In a thorough iteration."""
    tracing: float
    """Once."""


def _side_by_side(work: Callable[[], object], runner: Runner, workers: int) -> float:
    """Seconds while all workers do the same. The first round compiles."""
    rounds = []
    for _ in range(3):
        start = time.perf_counter()
        runner.map(lambda _: work(), workers)
        rounds.append(time.perf_counter() - start)
    return float(np.mean(rounds[1:]))


def _pass_seconds(operator: Operator, runner: Runner, workers: int) -> float:
    """Of one core, for the mean of a projection and a backprojection: some views of one task, scaled up."""
    chunks = operator.chunks
    index = int(np.ravel_multi_index([(count - 1) // 2 for count in chunks.counts], chunks.counts))
    chunk, pixels = chunks[index], math.prod(operator.blocks.shape[1:])
    seen = np.flatnonzero(operator.sees(slice(0, len(operator.weights)), chunk[0]))
    rays, band = operator.rays, operator.band
    if operator.slabs:
        views, windows = (
            seen[: operator.batch],
            rays.windows_of(chunk[1:], 0, slice(0, len(operator.weights))),
        )
        if windows and rays.layout != "planar":  # only the rows that see this slab
            top = int(windows.places[0, 1])
            rays = rays.part(slice(None), slice(top, top + windows.shape[0]), 0)
    else:
        most = min(operator.batch, _PIXELS // pixels, _VOXEL_VIEWS // math.prod(chunks.box[1:]))
        views = seen[: max(most, 8)]
    few = replace(
        operator,
        rays=replace(rays, matrices=rays.matrices[views], obliquity=rays.obliquity[views]),
        weights=operator.weights[views],
        phases=None if operator.phases is None else operator.phases[views],
        band=band and replace(band, firsts=band.firsts[views]),
    )
    images = as_stored(np.broadcast_to(np.float32(1), (len(views), *rays.detector_shape)))

    def both() -> None:
        tile = few.tile(index)
        tile.forward(tile.back(tile.zeros(), images), Partials(MemoryStore(), "rehearsal"))

    share = len(views) / len(seen) * math.prod(shape_of(chunks[index])) / math.prod(chunks.shape)
    return _side_by_side(both, runner, workers) / 2 / share


def _filter_seconds(blocks: Grid, runner: Runner, workers: int) -> float:
    def filtered() -> None:
        here().idct(here().dct(here().zeros(*blocks.box)))

    return _side_by_side(filtered, runner, workers) * math.prod(blocks.shape) / math.prod(blocks.box)


def prior_cost(
    sample: ReducedScan,
    options: Options,
    settings: Settings,
    runner: Runner,
    device: str,
    gpus: Runner | None,
) -> PriorCost:
    watch = _Stopwatch(runner)
    trials = Trials(
        sample,
        np.zeros(len(sample.times) // sample.parts, bool),
        options,
        watch,
        device,
        2.0,
        gpus and _Stopwatch(gpus, watch.seconds),
    )
    problem, state = trials.solve(replace(settings, motion=None), options.denoiser)
    work = sum(_LIGHT_COST if problem.schedule.at(at).light else 1 for at in range(state.iteration))
    voxels = problem.model.channels * math.prod(sample.geometry.volume_shape)
    return PriorCost(sum(watch.seconds[PriorSweep]) / (work * voxels), sum(watch.seconds[Tracing]) / voxels)


def solving_seconds(
    problem: Problem,
    settings: Settings,
    iterations: int,
    plan: Plan,
    prior: PriorCost,
    runner: Runner,
    workers: int,
) -> float:
    """Of one core. ``plan`` is the one that iterates."""
    operator, channels = problem.operator, problem.model.channels
    light = sum(problem.schedule.at(at).light for at in range(iterations))
    if settings.local:
        passes = 2.0 * (iterations + UNBIASED_STEPS * bool(prior.tracing))
    else:
        operator = operator.with_weights(
            np.ascontiguousarray(operator.weights[:, : settings.rank * problem.model.parts])
        )
        steps = problem.passes * iterations - problem.passes // 2 * light
        temporal = settings.rank**0.5 * (
            settings.rank < settings.temporal_dim
        )  # K passes over one volume each
        passes = _STATIC_PASSES + 2 * steps + (3 + temporal) * iterations
    with recycling():
        a_pass = _pass_seconds(operator, runner, workers)
        a_pass += _FILTERS_A_PASS[settings.local] * _filter_seconds(operator.blocks, runner, workers)
    voxels = channels * math.prod(operator.tiles.shape)
    unstored = plan.scratch_in_memory and (settings.piece or isinstance(runner, GpuRunner))
    stored = 0 if unstored else 4 * (2 if plan.roomy else 3) * voxels
    return (
        passes * a_pass
        + ((iterations - (1 - _LIGHT_COST) * light) * prior.denoising + prior.tracing) * voxels
        + iterations * stored * _SECONDS_A_BYTE
    )
