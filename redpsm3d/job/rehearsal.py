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
from ..runtime.scheduling import Runner
from ..solver.local.following import Tracing
from ..solver.method import Method
from ..solver.prior_step import PriorSweep
from ..solver.problem import Problem
from ..storage.stores import MemoryStore
from ..storage.tiling import Grid, shape_of
from ..tuning.reduction import ReducedScan
from ..tuning.trials import Trials
from .planning import Plan

T = TypeVar("T")

_PIXELS, _VOXEL_VIEWS = 1 << 23, 1 << 29  # of a rehearsed pass
_LIGHT_COST = 0.6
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
    if operator.stacks:
        views, windows = (
            seen[: operator.batch],
            rays.windows_of(chunk[1:], 0, slice(0, len(operator.weights))),
        )
        if windows and rays.layout != "planar":  # only the rows that see these slices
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
    settings: Method,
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
        gpus and _Stopwatch(gpus, watch.seconds),
    )
    problem, state = trials.solve(
        replace(settings, motion=None, trial_speedup=max(settings.trial_speedup, 2)), options.denoiser
    )
    work = sum(_LIGHT_COST if problem.schedule.at(at).light else 1 for at in range(state.iteration))
    voxels = problem.model.channels * math.prod(sample.geometry.volume_shape)
    return PriorCost(sum(watch.seconds[PriorSweep]) / (work * voxels), sum(watch.seconds[Tracing]) / voxels)


def solving_seconds(
    problem: Problem,
    iterations: int,
    plan: Plan,
    prior: PriorCost,
    runner: Runner,
    workers: int,
) -> float:
    """Of one core."""
    (operator, passes, filterings), inner = problem.passes(iterations, bool(prior.tracing)), plan.solving
    light = sum(problem.schedule.at(at).light for at in range(iterations))
    with recycling():
        a_pass = _pass_seconds(operator, runner, workers)
        a_pass += filterings * _filter_seconds(operator.blocks, runner, workers)
    voxels = problem.model.channels * math.prod(operator.tiles.shape)
    unstored = inner.scratch_in_memory and (plan.in_slabs or plan.on_gpus)
    stored = 0 if unstored else 4 * (2 if inner.roomy else 3) * voxels
    return (
        passes * a_pass
        + ((iterations - (1 - _LIGHT_COST) * light) * prior.denoising + prior.tracing) * voxels
        + iterations * stored * _SECONDS_A_BYTE
    )
