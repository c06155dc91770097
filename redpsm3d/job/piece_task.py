"""One piece from the scan to its last iteration. A piece that is solved in the store can go on from any iteration."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from redpsm3d_kernels.memory import recycling
from redpsm3d_kernels.protocol import Doubles

from ..model.temporal import IDENTITY
from ..runtime.scheduling import GpuRunner, available_cores, local_threads
from ..scans.fingerprints import rows_agree
from ..solver.local.steps import LocalProblem
from ..solver.local.surroundings import narrowed
from ..solver.problem import State
from ..solver.workspace import Workspace
from ..storage.stores import DamagedStore
from ..storage.tiling import Region, shape_of, whole
from .commits import Outcome, Share, solve_piece
from .piece_problem import problem_of
from .piece_store import PieceStore, Placed
from .planning import Plan


@dataclass(frozen=True)
class Solved:
    outcome: Outcome
    prints: Doubles
    """Of the rows that it read, in its own views. A piece may be read days after the survey."""

    def as_note(self) -> dict[str, Any]:
        own = np.flatnonzero(self.outcome.views.any(axis=0))
        tables = {"own": own, "views": self.outcome.views[:, own], "history": self.outcome.history}
        return {name: table.tolist() for name, table in (tables | {"prints": self.prints}).items()}

    @classmethod
    def from_note(cls, note: dict[str, Any], views: int) -> "Solved":
        by_view = np.zeros((2, views))
        by_view[:, note["own"]] = note["views"]
        return cls(Outcome(by_view, np.array(note["history"])), np.array(note["prints"]))


@dataclass(frozen=True)
class PieceTask:
    problem: LocalProblem
    """Of the whole scan."""
    stored: PieceStore
    plan: Plan
    iterations: int
    tolerance: float

    def _problem(self, index: int, space: Workspace) -> tuple[LocalProblem, Share, Doubles, Region]:
        """With the part of the result that its frames cover."""
        pieces, whole_scan, result = (
            self.stored.pieces,
            self.problem.data.projections.shape,
            self.stored.out.shape,
        )
        piece, plane = pieces[index], pieces.plane if self.problem.prior else whole(pieces.shape[1:])
        problem, places, prints = problem_of(piece, self.problem, self.plan.solving, space)
        if shape_of(plane) != pieces.shape[1:]:
            tasks = min(len(problem.operator.tiles), available_cores())
            problem = narrowed(problem, plane, self.iterations, space, tasks)
        (knots, slices), columns = shape_of(piece.core), problem.data.projections.shape[2]
        rays = pieces.share_of_rows(index, whole_scan[1]) * whole_scan[2] / columns
        shares = (knots / shape_of(piece.wide)[0], rays, knots * slices / math.prod(result[:2]))
        covered = self.stored.in_result(piece.wide[0], (piece.wide[1], *plane))
        return problem, Share(places, whole_scan[0], *shares), prints, covered

    def _begun(self, index: int, problem: LocalProblem, prints: Doubles) -> tuple[State, Doubles]:
        """The checkpoint with its history, if it is sound and from the same rows; or else the start."""
        store, folder = self.stored.out.store, self.stored.folder(index)
        if (note := self.stored.note(index, "begun")) and rows_agree(prints, np.array(note["prints"])):
            try:
                state = problem.stored_state(store, note["generation"], len(note["history"]))
                if all(Placed(a, whole(a.shape)).is_sound(whole(a.shape)) for a in state.arrays.values()):
                    for name in set(store.names(folder)) - {
                        "begun.json",
                        note["generation"].rpartition("/")[2],
                    }:
                        store.delete(f"{folder}/{name}")
                    return state, np.array(note["history"])
            except DamagedStore:
                pass
        store.delete(folder)
        return State(0, IDENTITY), np.zeros((0, 5))

    def _solve(self, index: int, space: Workspace, after_iteration: Callable[[], None]) -> Solved:
        problem, share, prints, covered = self._problem(index, space)
        in_store = not self.plan.solving.scratch_in_memory
        state, earlier = (
            self._begun(index, problem, prints) if in_store else (State(0, IDENTITY), np.zeros((0, 5)))
        )
        before = (
            state.arrays["spatial"].name.rpartition("/")[0] if state.iteration else space.generation_name(0)
        )
        for state, outcome in solve_piece(problem, state, space, self.iterations, self.tolerance, share):  # noqa: B020
            outcome = replace(outcome, history=np.vstack([earlier, outcome.history]))
            generation, has_settled = (
                space.generation_name(state.iteration),
                outcome.history[-1, 4] < self.tolerance**2 * share.of_result,
            )
            after_iteration()
            if in_store and state.iteration < self.iterations and not has_settled:
                note = {
                    "generation": generation,
                    "history": outcome.history.tolist(),
                    "prints": prints.tolist(),
                }
                self.stored.leave_note(index, "begun", note)
            space.state.delete(before)
            before = generation
        problem.data.delete()
        self.stored.write(index, Placed(state.arrays["spatial"], covered), space.runner)
        space.state.delete(before)
        return Solved(outcome, prints)

    def run(self, index: int, space: Workspace, after_iteration: Callable[[], None]) -> Solved:
        stored = self.stored
        if (note := stored.note(index, "solved")) and stored.is_sound(index):
            return Solved.from_note(note, len(self.problem.data.energy))
        with recycling():
            solved = self._solve(index, replace(space, folder=stored.folder(index)), after_iteration)
        if stored.pieces.windows > 1:
            stored.leave_note(index, "solved", solved.as_note())
            for seam in (index, index + 1):
                stored.join(seam, space.runner)
        return solved

    def alone(self, wanted: list[int], is_local: bool, index: int) -> Solved:
        """Piece ``wanted[index]`` as one task, in its worker's memory or on a GPU of its own.

        A task that ``is_local`` runs in the job's own process, which sees all GPUs. A worker sees one.
        """
        gpus = GpuRunner((index % self.plan.at_once * is_local,)) if self.plan.on_gpus else None
        with local_threads(self.plan.threads, False) as runner:
            return self.run(wanted[index], Workspace(runner, gpus=gpus), lambda: None)
