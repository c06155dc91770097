"""Training the network for resting matter through the local method's iterations, on the error of their answer.

What it meets there is no white noise, but streaks and its own last answer. The gradient through the steps tells it
what to keep of those, which training on single iterates cannot.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..constants import TUNED
from ..model.pacing import Pacing
from ..options import Options
from ..priors import Step
from ..priors.network import DnCNN
from ..priors.weights import Weights
from ..runtime.scheduling import local_threads
from ..solver.data_term import DataTerm
from ..solver.local.filtered_step import FilteredStep
from ..solver.local.method import Local
from ..solver.local.schedule import pace_for
from ..solver.local.steps import LocalProblem
from ..solver.sums import Sum
from ..solver.workspace import Workspace
from ..storage.tiling import whole
from ..tuning.trials import blocked
from .differentiable import by_segments
from .fit import Optimiser
from .lessons import fitted_by_hats, surveyed
from .movies import Material, Studio

_SIZE, _KNOTS = 48, (16, 24, 32)
_DRIFTING = 7  # one movie in so many may change gradually, as the motion mask misses some of that
_MOVIES, _SEEDS = 600, 1 << 32
_SPARSEST = 0.28  # views in half a turn, over voxels across
_REMEMBERED = 8  # the last iterations, through which the gradient goes
_LONGER = (
    0.2  # the share of the runs that go on for up to twice as long, or the network would overshoot there
)
_WARMING = 30  # steps


@dataclass(frozen=True)
class _Run:
    problem: LocalProblem
    space: Workspace
    no_data: DataTerm

    def towards(self, data: DataTerm, start: Tensor, iteration: int) -> Tensor:
        problem, values = self.problem, start.detach().numpy()[:, None]
        now = problem.schedule.at(iteration)
        step = FilteredStep(problem.operator, problem.model.density, now.penalty / 2, 0, max(now.relaxation))
        with self.space.scope() as scratch:
            stored = scratch.volumes(problem.operator.layout(len(values)))
            for chunk in stored.grid:
                stored.write(chunk, np.ascontiguousarray(values[chunk]))
            return torch.tensor(
                step.towards(data, Sum.of(stored), scratch)[0].read(whole(values.shape))[:, 0]
            )


class _DataStep(torch.autograd.Function):
    """It is ``b − H x`` with a symmetric H, so the same step without data gives the gradient."""

    @staticmethod
    def forward(context: Any, start: Tensor, run: _Run, iteration: int) -> Tensor:
        context.run, context.iteration = run, iteration
        return run.towards(run.problem.data, start, iteration)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return context.run.towards(context.run.no_data, gradient, context.iteration), None, None


def _run_of(studio: Studio, space: Workspace) -> _Run:
    scan, knots = studio.scan(_SPARSEST), studio.knots
    pacing, sample = Pacing.of(scan.geometry, scan.times), surveyed(scan, knots)
    method = Local(
        rank=knots,
        temporal_dim=knots,
        clock=pacing.local_clock(knots),
        pace=pace_for(pacing.sampling / knots),
        strength=float(np.exp(studio.random.normal(-0.1, 0.35))),
        nonnegative=True,
        detector_sharpness=TUNED.local.level_sharpness,
        segments=True,
    )
    problem = method.start(Options(), blocked(sample, space, "cpu"), space)[0]
    return _Run(
        problem, space, blocked(replace(sample, projections=0 * sample.projections), space, "cpu").data
    )


def error_of_a_run(network: DnCNN, studio: Studio, space: Workspace) -> Tensor:
    """The mean squared error on a new scan of the movie."""
    truth, run = torch.tensor(fitted_by_hats(studio.truth())[:, 0]), _run_of(studio, space)
    schedule = run.problem.schedule
    count = round(schedule.iterations * studio.between(1, 2) ** studio.chance(_LONGER))
    frames = dual = clean = torch.zeros_like(truth)
    seed, wanted = int(studio.random.integers(_SEEDS)), torch.is_grad_enabled()
    for iteration in range(count):
        now = schedule.at(iteration)
        step = Step(
            float(now.sigma), iteration, seed, (1, studio.size, studio.size), now.light, lasting=now.lasting
        )
        with torch.set_grad_enabled(wanted and iteration >= count - _REMEMBERED):
            noisy = frames + _DataStep.apply(frames - dual, run, iteration)
            clean = by_segments(network, noisy, step).relu()
            dual = TUNED.low_rank.dual_memory * (noisy - clean)
            frames = clean + now.relaxation[0] * (clean - frames)
    return (clean - truth).square().mean()


def fit_through_steps(
    start: Weights, material: Material, *, steps: int, learning_rate: float, seed: int, progress: bool = True
) -> Weights:
    """A step is one scan. Channels that were cut stay so."""
    network, random = DnCNN.from_weights(start), np.random.default_rng(seed)
    optimiser, first = Optimiser(network), int(random.integers(_SEEDS))
    cut = [(part, part == 0) for part in network.parameters()]

    @lru_cache(_MOVIES)
    def movie(index: int) -> Studio:
        return Studio(material, first + index, _SIZE, _KNOTS[index % len(_KNOTS)], index % _DRIFTING > 0)

    with local_threads(1) as runner:
        for done in tqdm(range(steps), "Training through the steps", unit="scan", disable=not progress):
            error = error_of_a_run(network, movie(int(random.integers(_MOVIES))), Workspace(runner))
            optimiser.step(error.log(), learning_rate * (1 - done / steps) * min((done + 1) / _WARMING, 1))
            for part, idle in cut:
                part.detach().masked_fill_(idle, 0)
    return Weights(
        start.architecture, {name: value.numpy().copy() for name, value in network.state_dict().items()}
    )
