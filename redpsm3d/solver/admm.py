"""ADMM for RED-PSM (Iskender, Klasky and Bresler 2024, Algorithm 2). With Ψ = U Z, an iteration is

    Λ, Z ← argmin ‖A Λ − g‖²_W + ξ (‖Λ‖² + ‖Ψ‖²) + β/2 ‖ΛΨᵀ − f + γ‖²     the data step
    f ← D(ΛΨᵀ + γ)                                                         the prior step
    γ ← γ + ΛΨᵀ − f                                                        the dual update

The default is plug-and-play, and minimises no fixed objective: σ and β change in every iteration, the dual fades,
the misfit is filtered along the detector's rows, and the local method takes one over-relaxed step in place of the
argmin. With ``penalty`` and RED's ``prior_step`` it is the paper's algorithm, which descends on the Lagrangian

    ‖A Λ − g‖²_W + λ Σ_t ρ(f_t) + ξ (‖Λ‖² + ‖Ψ‖²) + β/2 (‖ΛΨᵀ − f + γ‖² − ‖γ‖²).
"""

from collections.abc import Iterator
from dataclasses import replace

from .generation import new_generation
from .objective import Progress, measure_progress
from .prior_step import apply_prior
from .problem import Problem, State
from .workspace import Workspace


def admm_step(state: State, problem: Problem, space: Workspace, last: bool = False) -> tuple[State, Progress]:
    """Advance one iteration. ``last`` can change the answer, but not the iterations that follow."""
    with new_generation(state.iteration + 1, space) as out:
        state = problem.prepared(state, out)
        fit = problem.data_step(state, out)
        products = apply_prior(problem, state, fit, out, last)
        progress = measure_progress(problem, state, fit, products, space.runner)
        return problem.stored_state(space.state, out.name, state.iteration + 1), progress


def iterate(
    state: State, problem: Problem, space: Workspace, iterations: int, tolerance: float
) -> Iterator[tuple[State, Progress]]:
    """Up to iteration ``iterations``, or until the frames change by less than ``tolerance``."""
    while state.iteration < iterations:
        last = state.iteration + 1 == iterations
        state, progress = admm_step(state, problem, space, last)
        if last:
            progress = replace(progress, misfit=problem.final_misfit(state, progress.misfit, space))
        yield state, progress
        if progress.dual_residual < tolerance:
            return
