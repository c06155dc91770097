"""One iteration of RED-PSM. The augmented Lagrangian, with Ψ = U Z, is

‖A Λ − g‖² + λ Σ_t ρ(f_t) + ξ (‖Λ‖² + ‖Ψ‖²) + β/2 (‖ΛΨᵀ − f + γ‖² − ‖γ‖²).
"""

from collections.abc import Iterator
from dataclasses import replace

from .data_step import fit_spatial_basis
from .following import with_paths
from .generation import next_generation
from .misfit import misfit_by_view
from .model import LocalModel
from .objective import Progress, measure_progress
from .prior_step import apply_prior
from .problem import Problem, State
from .sums import Sum
from .temporal_step import fit_temporal_basis
from .workspace import Workspace


def admm_step(state: State, problem: Problem, space: Workspace, last: bool = False) -> tuple[State, Progress]:
    """Advance one iteration (Iskender et al. 2024, Algorithm 2): Λ, then Z, then f and γ.

    ``last`` can change the answer, but not the iterations that follow.
    """
    with next_generation(state, problem, space) as out:
        state = with_paths(problem, state, out)
        fit = fit_spatial_basis(problem, state, out)
        fit = fit_temporal_basis(problem, state, fit, space)
        products = apply_prior(problem, state, fit, out, last)
        return out.state(fit.temporal), measure_progress(problem, state, fit, products, space.runner)


def iterate(
    state: State, problem: Problem, space: Workspace, iterations: int, tolerance: float
) -> Iterator[tuple[State, Progress]]:
    """Up to iteration ``iterations``, or until the frames change by less than ``tolerance``."""
    while state.iteration < iterations:
        last = state.iteration + 1 == iterations
        state, progress = admm_step(state, problem, space, last)
        if last and isinstance(problem.model, LocalModel) and state.spatial is not None:
            # A filtered step knows only the misfit before it
            misfit = misfit_by_view(problem.operator, problem.data, Sum.of(state.spatial), space)
            progress = replace(progress, misfit=misfit)
        yield state, progress
        if progress.dual_residual < tolerance:
            return
