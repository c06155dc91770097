"""The one way in which solved frames become the result: their reports are written, and then the header is replaced."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from ..solver.admm import iterate
from ..solver.problem import Problem, State
from ..solver.workspace import Workspace
from ..storage.arrays import read_table, write_table
from ..storage.results import Record
from ..storage.stores import Store
from .checkpoints import delete_old_generations


@dataclass(frozen=True)
class Outcome:
    """The share of some pieces in what the whole job reports."""

    views: Doubles
    """Two rows: the squared misfit of each view of the scan, and its sum of squares."""
    history: Doubles
    """For each iteration: the squared misfit, objective and Lagrangian, and the squares of the two residuals."""

    @classmethod
    def total(cls, outcomes: Sequence["Outcome"]) -> "Outcome":
        """A piece that stopped early repeats its last iteration."""
        longest = max(len(outcome.history) for outcome in outcomes)
        histories = [np.pad(o.history, ((0, longest - len(o.history)), (0, 0)), "edge") for o in outcomes]
        return cls(np.sum([outcome.views for outcome in outcomes], axis=0), np.sum(histories, axis=0))

    def entries(self, first: int) -> list[dict[str, float]]:
        """As ``Result.history`` has them, after so many iterations."""
        energy = float(self.views[1].sum()) or 1
        return [
            {
                "iteration": at,
                "residual": (squared / energy) ** 0.5,
                "objective": objective,
                "lagrangian": lagrangian,
                "primal_residual": primal**0.5,
                "dual_residual": dual**0.5,
            }
            for at, (squared, objective, lagrangian, primal, dual) in enumerate(
                self.history.tolist(), first + 1
            )
        ]


@dataclass(frozen=True)
class Share:
    """What a piece answers for. Its margins are other pieces' to report."""

    places: NDArray[np.int64]
    """Of its views among the scan's, or −1 for those of a margin."""
    views: int
    """Of the scan."""
    knots: float = 1.0
    rows: float = 1.0
    """Those of its core, over all that it holds."""
    of_result: float = 1.0


def solve_piece(
    problem: Problem, state: State, space: Workspace, iterations: int, tolerance: float, share: Share
) -> Iterator[tuple[State, Outcome]]:
    """After each iteration, with the outcome of all since ``state``."""
    own, history = share.places >= 0, []
    for latest, progress in iterate(state, problem, space, iterations, tolerance):
        sums = [
            progress.misfit[own].sum(),
            progress.objective * share.knots,
            progress.lagrangian * share.knots,
        ]
        residuals = np.square([progress.primal_residual, progress.dual_residual])
        history.append(np.append(np.multiply(sums, share.rows), residuals * share.of_result))
        by_view = np.zeros((2, share.views))
        by_view[:, share.places[own]] = np.array([progress.misfit, problem.data.energy])[:, own] * share.rows
        yield latest, Outcome(by_view, np.array(history))


def _totals(slabs: dict[str, Any]) -> str:
    """The group that holds the ``Outcome`` so far. A commit replaces it, so a slab is never counted twice."""
    return f"{slabs['generation']}/totals-{slabs['slices']}"


@dataclass(frozen=True)
class Ledger:
    store: Store
    parts: int
    depth: int
    """Of the volume."""
    confirm: Callable[[], None]
    earlier: list[dict[str, float]]
    """The history that outcomes go on from."""

    def so_far(self, slabs: dict[str, Any]) -> Outcome:
        return Outcome(*(read_table(self.store, f"{_totals(slabs)}/{name}") for name in ("views", "history")))

    def commit(self, record: Record, generation: str, slices: int, outcome: Outcome) -> Record:
        """The first ``slices`` of a ``generation``. A whole earlier one stays the result until this is whole."""
        self.confirm()
        slabs = {"generation": generation, "iterations": record.iterations, "slices": slices}
        is_whole = slices == self.depth
        if is_whole or record.generation in (None, generation):
            misfit, energy = outcome.views.reshape(2, -1, self.parts).sum(axis=2)
            write_table(self.store, f"{generation}/view_residuals", np.sqrt(misfit / (energy.mean() or 1)))
            history = self.earlier + outcome.entries(len(self.earlier))
            record = replace(record, generation=generation, iteration=len(history), history=history)
        for name, values in {} if is_whole else vars(outcome).items():
            write_table(self.store, f"{_totals(slabs)}/{name}", values)
        record = replace(record, slabs=None if is_whole else slabs).commit(self.store)
        for name in self.store.names(generation):
            if name.startswith("totals") and f"{generation}/{name}" != _totals(slabs):
                self.store.delete(f"{generation}/{name}")
        delete_old_generations(self.store, record)
        return record
