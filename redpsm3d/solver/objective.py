"""The objective and the residuals that an iteration reports."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from redpsm3d_kernels.products import inner
from redpsm3d_kernels.protocol import Doubles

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
    """``‖A Λ − g‖²`` of each view."""
    objective: float
    lagrangian: float
    primal_residual: float
    """‖ΛΨᵀ − f‖ / ‖f‖."""
    dual_residual: float
    """‖f − the f before‖ / ‖f‖."""


def _squared_norm(volumes: Sum, coupling: Doubles, chunks: Grid, index: int) -> float:
    values = volumes.read(chunks[index])
    return float(inner(values, values, coupling).sum())


def measure_progress(
    problem: Problem, before: State, fit: Fit, products: InnerProducts | None, runner: Runner
) -> Progress:
    """The prior's term is ``λρ(f) = β/2 ⟨f, γ⟩``: exact after the exact step, and in the limit otherwise."""
    model, temporal = problem.model, fit.temporal
    half_penalty = problem.schedule.at(before.iteration).penalty / 2
    movie = temporal @ fit.gram @ temporal.T
    if products is None:  # with no prior, f is ΛΨᵀ
        chunks = Grid(*problem.operator.layout(model.channels))
        change = fit.spatial.times(model.embedding(temporal)) - before.frames
        changes = runner.map(partial(_squared_norm, change, model.coupling, chunks), len(chunks))
        products = InnerProducts(0, sum(changes), float((model.gram * movie).sum()), 0, 0)
    objective = (
        fit.misfit.sum()
        + half_penalty * (products.frames_dual + (model.damping * movie).sum())
        + problem.factor_penalty * (np.trace(fit.gram) + np.trace(temporal.T @ model.gram @ temporal))
    )
    lagrangian = objective + half_penalty * (2 * products.gap_dual + products.gap)
    primal, dual = (
        float(np.sqrt(abs(value / products.frames))) if products.frames else 0.0
        for value in (products.gap, products.change)
    )
    return Progress(fit.misfit, float(objective), float(lagrangian), primal, dual)
