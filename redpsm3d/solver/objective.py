"""The objective and the residuals that an iteration reports."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Doubles, Floats

from ..runtime.scheduling import Runner
from ..storage.tiling import Grid
from .problem import Fit, Problem, State
from .sums import Sum


@dataclass(frozen=True)
class InnerProducts:
    """Over all frames."""

    gap: float
    """‖ΛΨᵀ − f‖²"""
    change: float
    """‖f − the f before‖²"""
    frames: float
    """‖f‖²"""
    frames_dual: float
    """⟨f, γ⟩"""
    gap_dual: float
    """⟨ΛΨᵀ − f, γ⟩"""


@dataclass(frozen=True)
class Progress:
    """What an iteration measured."""

    misfit: Doubles
    """``‖A Λ − g‖²_W`` of each view."""
    objective: float
    lagrangian: float
    primal_residual: float
    """‖ΛΨᵀ − f‖ / ‖f‖."""
    dual_residual: float
    """‖f − the f before‖ / ‖f‖."""


def _squared_norms(parts: tuple[Sum, ...], coupling: Doubles | None, chunks: Grid, index: int) -> list[float]:
    arrays = (volumes.read(chunks[index]) for volumes in parts)
    return [coupled(values, values, coupling) for values in arrays]


def coupled(a: Floats, b: Floats, coupling: Doubles | None) -> float:
    """The inner product of two stacks of channels. None couples no channel with another."""
    return float(here().inner(a, b, np.eye(len(a)) if coupling is None else coupling).sum())


def measure_progress(
    problem: Problem, before: State, fit: Fit, products: InnerProducts | None, runner: Runner
) -> Progress:
    """The prior's term is ``λρ(f) = β/2 ⟨f, γ⟩``: exact after the exact step, and in the limit otherwise."""
    model, half_penalty = problem.model, problem.schedule.at(before.iteration).penalty / 2
    if products is None:  # with no prior, f is ΛΨᵀ
        chunks, frames = (
            Grid(*problem.operator.layout(model.channels)),
            fit.spatial.times(model.embedding(fit.temporal)),
        )
        task = partial(_squared_norms, (frames - before.frames, frames), model.coupling, chunks)
        change, size = np.sum(runner.map(task, len(chunks)), axis=0).tolist()
        products = InnerProducts(0, change, size, 0, 0)
    objective = fit.misfit.sum() + half_penalty * products.frames_dual + fit.regulariser
    lagrangian = objective + half_penalty * (2 * products.gap_dual + products.gap)
    primal, dual = (
        float(np.sqrt(abs(value / products.frames))) if products.frames else 0.0
        for value in (products.gap, products.change)
    )
    return Progress(fit.misfit, float(objective), float(lagrangian), primal, dual)
