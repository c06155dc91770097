"""The low-rank method's steps: Λ by conjugate gradients, then Z exactly, then the denoiser on a few frames."""

from dataclasses import dataclass, replace

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ...projector.operator import Operator
from ..generation import Generation
from ..problem import Fit, Problem, State
from ..sums import Sum
from .conjugate_gradients import System, solve
from .denoising import NodeDenoiser
from .model import GlobalModel
from .schedule import LowRankSchedule
from .temporal_step import fit_temporal_basis

_STATIC_PASSES = 9


@dataclass(frozen=True, kw_only=True)
class LowRankProblem(Problem):
    model: GlobalModel
    schedule: LowRankSchedule
    rank: int
    """K, with both parts of a complex volume."""
    factor_penalty: float
    """ξ."""
    model_error: float
    """See ``System``."""
    steps: int
    """Of conjugate gradients in an iteration."""
    always_stored = ("spatial", "temporal", "warm_start")

    def _spatial_step(self, state: State, half_penalty: float, out: Generation) -> tuple[Fit, Doubles]:
        """With Z fixed, the penalties on Λ are those of a Gaussian prior: its covariance S and its mean C. Also ΛᵀΛ."""
        model, temporal, blocks = self.model, state.temporal, self.operator.blocks
        ridge = self.factor_penalty * np.eye(self.rank)
        covariance = np.linalg.inv(half_penalty * temporal.T @ model.penalty_form @ temporal + ridge)
        mean = state.target.times(half_penalty * covariance @ model.embedding(temporal).T @ model.coupling)
        system = System(
            self.operator.with_weights(model.at_views @ temporal), self.data, covariance, self.model_error
        )
        layout, start = self.operator.task_layout(self.rank), state.arrays.get("warm_start")
        spatial = out.scratch.volumes(layout) if self.answer_is_denoised else out.array("spatial", layout)
        solution = out.array("warm_start", (blocks.shape, blocks.box), ("view", "row", "column"))
        misfit, gram = solve(
            system, mean, start, self._steps_in(state.iteration), out.space, spatial, solution
        )
        return Fit(Sum.of(spatial), temporal, misfit), gram

    def _steps_in(self, iteration: int) -> int:
        return -(-self.steps // 2) if self.schedule.at(iteration).light else self.steps

    def data_step(self, state: State, out: Generation) -> Fit:
        model, half_penalty = self.model, self.schedule.at(state.iteration).penalty / 2
        fit, gram = self._spatial_step(state, half_penalty, out)
        if self.rank < len(state.temporal) or self.factor_penalty:  # otherwise every Z gives the same movie
            penalties = (half_penalty, self.factor_penalty)
            fit = fit_temporal_basis(
                self.operator, self.data, model, fit, gram, state.target, penalties, out.space
            )
        out.write_table("temporal", temporal := fit.temporal)
        sizes = np.trace(gram) + np.trace(temporal.T @ model.gram @ temporal)
        damped = (model.damping * (temporal @ gram @ temporal.T)).sum()
        return replace(fit, regulariser=float(half_penalty * damped + self.factor_penalty * sizes))

    def denoiser(self, state: State) -> NodeDenoiser:
        assert self.prior is not None
        now = self.schedule.at(state.iteration)
        return NodeDenoiser(self.prior, self.model, now.prior_weight / (now.prior_weight + now.penalty))

    def for_trial(self, speedup: float, resident: bool) -> "LowRankProblem":
        return replace(self, schedule=replace(self.schedule, speedup=speedup, light_iterations=False))

    def passes(self, iterations: int, traces: bool) -> tuple[Operator, float, float]:
        weights = self.operator.weights
        temporal = self.rank**0.5 * (self.rank < weights.shape[1])  # K passes over one volume each
        count = _STATIC_PASSES + 2 * sum(map(self._steps_in, range(iterations))) + (3 + temporal) * iterations
        return self.operator.with_weights(np.ascontiguousarray(weights[:, : self.rank])), count, 2.0
