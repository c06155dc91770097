"""The data step: the Λ that fits the projections and stays near f − γ."""

import numpy as np

from .conjugate_gradients import System, solve
from .generation import Generation
from .problem import Fit, Problem, State
from .sums import Sum


def fit_spatial_basis(problem: Problem, state: State, out: Generation) -> Fit:
    """With Z fixed, the penalties on Λ are those of a Gaussian prior: its covariance S and its mean C."""
    model, temporal, parameters = problem.model, state.temporal, problem.schedule.at(state.iteration)
    half_penalty, ridge = parameters.penalty / 2, problem.factor_penalty * np.eye(temporal.shape[1])
    covariance = np.linalg.inv(half_penalty * temporal.T @ model.stiffness @ temporal + ridge)
    mean = state.target.times(half_penalty * covariance @ model.embedding(temporal).T @ model.coupling)
    system = System(problem.operator.with_weights(model.at_views @ temporal), covariance, problem.model_error)
    passes, spatial = -(-problem.passes // 2) if parameters.light else problem.passes, out.fitted()
    misfit, gram = solve(
        system, problem.data, mean, state.warm_start, passes, out.scratch.space, spatial, out.warm_start()
    )
    return Fit(Sum.of(spatial), temporal, misfit, gram)
