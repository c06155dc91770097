"""A job whose tiles all iterate together, and its commits."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from redpsm3d_kernels.memory import recycling
from redpsm3d_kernels.protocol import Doubles

from ..runtime.progress import Reporter
from ..solver.admm import iterate
from ..solver.problem import Problem, State
from ..solver.workspace import Workspace
from ..storage.results import Record
from ..storage.stores import Store
from . import checkpoints

COMMIT_SECONDS = 120.0
"""Between two commits of a job that stays on its GPUs. Any other commits every iteration."""


@dataclass(frozen=True)
class WholeRun:
    store: Store
    problem: Problem
    energy: Doubles
    """Of each view."""
    space: Workspace
    reporter: Reporter
    confirm: Callable[[], None]

    def run(self, record: Record, start: State, tolerance: float) -> Record:
        space, iterations, committed = self.space, record.iterations, time.monotonic()
        with self.reporter.bar(start.iteration, iterations) as bar, recycling():
            for state, progress in iterate(start, self.problem, space, iterations, tolerance):
                self.confirm()
                record = checkpoints.advanced(record, state, progress, self.energy)
                is_last = state.iteration == iterations or progress.dual_residual < tolerance
                if not space.gpus or is_last or time.monotonic() - committed >= COMMIT_SECONDS:
                    if space.gpus:
                        checkpoints.copy_generation(space.state, self.store, record)
                    parts = self.problem.model.parts
                    checkpoints.commit_state(self.store, record, state, progress, self.energy, parts)
                    checkpoints.delete_old_generations(self.store if space.gpus else space.state, record)
                    committed = time.monotonic()
                if space.gpus:
                    checkpoints.delete_old_generations(space.state, record)
                bar.set_postfix_str(f"data residual {record.history[-1]['residual']:.2%}", refresh=False)
                bar.update()
        return record
