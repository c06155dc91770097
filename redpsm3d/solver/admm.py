"""One iteration of RED-PSM. The augmented Lagrangian, with Ψ = U Z, is

‖A Λ − g‖² + λ Σ_t ρ(f_t) + ξ (‖Λ‖² + ‖Ψ‖²) + β/2 (‖ΛΨᵀ − f + γ‖² − ‖γ‖²).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from redpsm3d_kernels.products import inner
from redpsm3d_kernels.protocol import Doubles

from ..priors import Step
from ..projector.operator import Operator
from ..storage.arrays import ChunkedArray
from ..storage.stores import Store
from .data_step import System, fit_spatial_basis
from .model import TemporalModel
from .prior_step import Prior, Sums, apply_prior
from .schedule import Schedule, Weights
from .temporal_step import fit_temporal_basis
from .workspace import Sum, Workspace, read_volumes


@dataclass(frozen=True)
class Problem:
    operator: Operator
    data: ChunkedArray
    model: TemporalModel
    prior: Prior | None
    schedule: Schedule
    factor_penalty: float
    """ξ."""
    colour: float
    """See ``System.colour``."""
    passes: int
    seed: int


@dataclass(frozen=True)
class State:
    iteration: int
    temporal: Doubles
    """Z, ``(d, K)``."""
    frames: Sum
    """f."""
    dual: Sum = Sum()  # noqa: RUF009
    """γ."""
    spatial: ChunkedArray | None = None
    """Λ."""
    warm_start: ChunkedArray | None = None
    """The data step's last solution."""


@dataclass(frozen=True)
class Progress:
    """What an iteration measured."""

    misfit: Doubles
    """``‖A Λ − g‖²`` of each view."""
    objective: float
    lagrangian: float
    primal_residual: float
    """‖ΛΨᵀ − f‖ / ‖f‖."""
    dual_residual: float
    """‖f − the f before‖ / ‖f‖."""


def admm_step(state: State, problem: Problem, space: Workspace, last: bool = False) -> tuple[State, Progress]:
    """Advance one iteration: Λ, then Z, then f and γ. ``last`` can change Λ, but not the iterations that follow."""
    model, xi, temporal = problem.model, problem.factor_penalty, state.temporal
    weights, out = (
        problem.schedule.at(state.iteration),
        space.generation(state.iteration + 1, problem.operator),
    )
    half_penalty, target = weights.penalty / 2, state.frames - state.dual
    size, rank = temporal.shape

    spread = np.linalg.inv(half_penalty * temporal.T @ model.stiffness @ temporal + xi * np.eye(rank))
    centre = target.times(half_penalty * spread @ (model.to_channels @ temporal).T @ model.coupling)
    system = System(problem.operator.with_weights(model.at_views @ temporal), spread, problem.colour)
    spatial, warm_start = out.volumes("spatial", rank), out.projections("warm_start")
    fitted = space.like(spatial) if _shows_prior(problem) else spatial
    passes = -(-problem.passes // 2) if weights.light else problem.passes
    misfit = fit_spatial_basis(
        system, problem.data, centre, state.warm_start, passes, space, fitted, warm_start
    )

    if rank < size or xi > 0:  # otherwise every Z gives the same movie
        temporal, misfit = fit_temporal_basis(
            system.operator, problem.data, model, fitted, temporal, target, half_penalty, xi, space
        )

    sums, embedding = None, model.to_channels @ temporal
    if problem.prior is not None:
        _, depth, height, width = spatial.shape
        step = Step(weights.sigma, state.iteration, problem.seed, (depth, height, width), weights.light)
        trust = weights.prior_weight / (weights.prior_weight + weights.penalty)
        product, previous = Sum.of(fitted).times(embedding), (state.frames, state.dual)
        denoise = partial(apply_prior, problem.prior, model, trust, product, *previous, space)
        polished = last and weights.light  # the answer gets a thorough step; the state is as in a longer run
        shared = _frames_are_spatial(problem, temporal) and not polished
        shown = frames = spatial if shared else out.volumes("frames", len(embedding))
        sums = denoise(step, frames, out.volumes("dual", len(embedding)))
        if polished:
            shown = space.like(frames)
            denoise(replace(step, light=False), shown, None)
        if fitted is not spatial and shown is not spatial:
            weighed = embedding.T @ model.coupling
            space.write(Sum.of(shown).times(np.linalg.pinv(weighed @ embedding) @ weighed), spatial)
        if polished:
            shown.delete()

    following = stored_state(space.state, out.name, state.iteration + 1, temporal, problem)
    progress = _progress(state, replace(following, spatial=fitted), problem, weights, misfit, sums, space)
    if fitted is not spatial:
        fitted.delete()
    return following, progress


def _shows_prior(problem: Problem) -> bool:
    """Plug-and-play's answer is the Λ that best fits f. That from the data step still has some of the noise."""
    return problem.prior is not None and problem.prior.form == "pnp"


def _frames_are_spatial(problem: Problem, temporal: Doubles) -> bool:
    return _shows_prior(problem) and np.array_equal(
        problem.model.to_channels @ temporal, np.eye(temporal.shape[1])
    )


def stored_state(store: Store, generation: str, iteration: int, temporal: Doubles, problem: Problem) -> State:
    """The state that ``admm_step`` left in a generation."""

    def array(name: str) -> ChunkedArray:
        return ChunkedArray.open(store, f"{generation}/{name}")

    spatial, has_prior = array("spatial"), problem.prior is not None
    if has_prior and (not _frames_are_spatial(problem, temporal) or "frames" in store.names(generation)):
        frames = Sum.of(array("frames"))
    else:
        frames = Sum.of(spatial).times(problem.model.to_channels @ temporal)
    return State(
        iteration,
        temporal,
        frames,
        Sum.of(array("dual")) if has_prior else Sum(),
        spatial,
        array("warm_start"),
    )


def _tile_sums(
    spatial: ChunkedArray, change: Sum | None, coupling: Doubles, index: int
) -> tuple[Doubles, float]:
    region = spatial.grid[index][1:]
    moved = 0.0
    if change is not None:
        difference = change.read(region, len(coupling))
        moved = float(inner(difference, difference, coupling).sum())
    volumes = read_volumes(spatial, region)
    return inner(volumes, volumes), moved


def _progress(
    before: State,
    state: State,
    problem: Problem,
    weights: Weights,
    misfit: Doubles,
    sums: Sums | None,
    space: Workspace,
) -> Progress:
    """The prior's term is ``λρ(f) = β/2 ⟨f, γ⟩``: exact after the exact step, and in the limit otherwise."""
    model, temporal, half_penalty = problem.model, state.temporal, weights.penalty / 2
    assert state.spatial is not None
    task = partial(_tile_sums, state.spatial, None if sums else state.frames - before.frames, model.coupling)
    grams, changes = zip(*space.runner.map(task, len(state.spatial.grid)), strict=True)
    movie = temporal @ sum(grams) @ temporal.T
    sums = sums or Sums(0, sum(changes), float((model.gram * movie).sum()), 0, 0)
    objective = (
        misfit.sum()
        + half_penalty * (sums.frames_dual + (model.damping * movie).sum())
        + problem.factor_penalty * (np.trace(sum(grams)) + np.trace(temporal.T @ model.gram @ temporal))
    )
    lagrangian = objective + half_penalty * (2 * sums.gap_dual + sums.gap)
    primal, dual = (
        float(np.sqrt(abs(value / sums.frames))) if sums.frames else 0.0 for value in (sums.gap, sums.change)
    )
    return Progress(misfit, float(objective), float(lagrangian), primal, dual)
