"""One iteration of RED-PSM. The augmented Lagrangian, with Ψ = U Z, is

‖A Λ − g‖² + λ Σ_t ρ(f_t) + ξ (‖Λ‖² + ‖Ψ‖²) + β/2 (‖ΛΨᵀ − f + γ‖² − ‖γ‖²).
"""

from .data_step import fit_spatial_basis
from .generation import next_generation
from .objective import Progress, measure_progress
from .prior_step import apply_prior
from .problem import Problem, State
from .temporal_step import fit_temporal_basis
from .workspace import Workspace


def admm_step(state: State, problem: Problem, space: Workspace, last: bool = False) -> tuple[State, Progress]:
    """Advance one iteration (Iskender et al. 2024, Algorithm 2): Λ, then Z, then f and γ.

    ``last`` can change the answer, but not the iterations that follow.
    """
    with next_generation(state, problem, space) as out:
        fit = fit_spatial_basis(problem, state, out)
        fit = fit_temporal_basis(problem, state, fit, space)
        products = apply_prior(problem, state, fit, out, last)
        return out.state(fit.temporal), measure_progress(problem, state, fit, products, space.runner)
