"""The data step: the Λ that fits the projections and stays near f − γ."""

import numpy as np

from .conjugate_gradients import System, solve
from .filtered_step import FilteredStep
from .generation import Generation
from .model import LocalModel
from .problem import Fit, Problem, State
from .sums import Sum


def fit_spatial_basis(problem: Problem, state: State, out: Generation) -> Fit:
    return (_step_once if isinstance(problem.model, LocalModel) else _solve)(problem, state, out)


def _step_once(problem: Problem, state: State, out: Generation) -> Fit:
    """From Λ = 0 this is FBP. Frames at the knots barely share views, so one filtered step nearly solves it."""
    assert isinstance(problem.model, LocalModel)
    parameters = problem.schedule.at(state.iteration)
    relaxation = max(parameters.relaxation) * (problem.prior is not None)
    filtered = FilteredStep(
        problem.operator, problem.model.density, parameters.penalty / 2, relaxation=relaxation
    )
    step, misfit = filtered.towards(problem.data, state.target, out.scratch)
    if problem.prior is None:
        out.scratch.space.write(state.target + step, out.fitted())
    return Fit(state.target + step, state.temporal, misfit, None)


def _solve(problem: Problem, state: State, out: Generation) -> Fit:
    """With Z fixed, the penalties on Λ are those of a Gaussian prior: its covariance S and its mean C."""
    model, temporal, parameters = problem.global_model, state.temporal, problem.schedule.at(state.iteration)
    half_penalty, ridge = parameters.penalty / 2, problem.factor_penalty * np.eye(temporal.shape[1])
    covariance = np.linalg.inv(half_penalty * temporal.T @ model.stiffness @ temporal + ridge)
    mean = state.target.times(half_penalty * covariance @ model.embedding(temporal).T @ model.coupling)
    system = System(problem.operator.with_weights(model.at_views @ temporal), covariance, problem.model_error)
    passes, spatial = -(-problem.passes // 2) if parameters.light else problem.passes, out.fitted()
    misfit, gram = solve(
        system, problem.data, mean, state.warm_start, passes, out.scratch.space, spatial, out.warm_start()
    )
    return Fit(Sum.of(spatial), temporal, misfit, gram)
