"""A job that finishes one slab after another, and commits each."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..runtime.progress import Reporter
from ..runtime.scheduling import GpuRunner, ThreadRunner, in_order
from ..solver.pieces import Pieces
from ..solver.problem import Problem
from ..solver.workspace import Workspace
from ..storage.arrays import ChunkedArray, read_table, write_group, write_table
from ..storage.results import Record
from ..storage.stores import UNFINISHED_PREFIX, Store, without_sync
from . import checkpoints
from .planning import Plan
from .slab_task import Outcome, Seat, SlabTask

_CHUNK_EDGE = 128


def _totals(state: dict[str, Any]) -> str:
    """The group that holds the ``Outcome`` so far. A commit replaces it, so a slab is never counted twice."""
    return f"{state['generation']}/totals-{state['slices']}"


@dataclass(frozen=True)
class SlabwiseRun:
    store: Store
    problem: Problem
    pieces: Pieces
    plan: Plan
    space: Workspace
    reporter: Reporter
    confirm: Callable[[], None]

    def _begin(self, record: Record) -> Record:
        """Go on with a generation of as many iterations, or start one. A finished result stays until that is whole."""
        if record.slabs and record.slabs["iterations"] == record.iterations:
            spatial = f"{record.slabs['generation']}/spatial"
            for name in self.store.names(spatial):
                if name.startswith(UNFINISHED_PREFIX):
                    self.store.delete(f"{spatial}/{name}")
            return record
        name, (knots, slices) = self.space.generation_name(record.iterations), self.pieces.shape
        shape = (self.problem.model.channels, *self.problem.operator.tiles.shape)
        chunks = (knots * self.pieces.parts, slices, *(-(-n // -(-n // _CHUNK_EDGE)) for n in shape[2:]))
        write_group(self.store, name)
        ChunkedArray(self.store, f"{name}/spatial", shape, chunks).declare("k", "z", "y", "x")
        if record.finished_slices is not None:
            record = replace(record, generation=None, iteration=0, history=[])
        record = replace(record, slabs={"generation": name, "iterations": record.iterations, "slices": 0})
        checkpoints.delete_old_generations(self.store, record.commit(self.store))
        return record

    def _shown(self, record: Record, generation: str, outcome: Outcome) -> Record:
        """With this generation as the result."""
        misfit, energy = outcome.views
        checkpoints.write_view_residuals(self.store, generation, misfit, energy, self.pieces.parts)
        history = [
            checkpoints.history_entry(
                at + 1, squared / (energy.sum() or 1), objective, lagrangian, primal**0.5, dual**0.5
            )
            for at, (squared, objective, lagrangian, primal, dual) in enumerate(outcome.history.tolist())
        ]
        return replace(record, generation=generation, iteration=len(history), history=history)

    def _commit(self, record: Record, slices: int, outcome: Outcome) -> Record:
        assert record.slabs is not None
        self.confirm()
        state, whole = record.slabs | {"slices": slices}, slices == self.pieces.depth
        generation = record.slabs["generation"]
        if whole or record.generation in (None, generation):
            record = self._shown(record, generation, outcome)
        for name, values in {} if whole else vars(outcome).items():
            write_table(self.store, f"{_totals(state)}/{name}", values)
        record = replace(record, slabs=None if whole else state).commit(self.store)
        for name in self.store.names(generation):
            if name.startswith("totals") and f"{generation}/{name}" != _totals(state):
                self.store.delete(f"{generation}/{name}")
        return record

    def _workspace(self) -> Workspace:
        if self.plan.on_gpus:
            return Workspace(self.space.runner, gpus=GpuRunner(tuple(range(self.plan.on_gpus.workers))))
        if self.plan.iterating.scratch_in_memory:
            return Workspace(self.space.runner)
        return Workspace(self.space.runner, without_sync(self.store), without_sync(self.store))

    def run(self, record: Record, tolerance: float) -> Record:
        record, pieces = self._begin(record), self.pieces
        state, each = record.slabs or {}, record.iterations * pieces.windows
        out = ChunkedArray.open(self.store, f"{state['generation']}/spatial")
        at_once = self.plan.iterating.at_once
        task = SlabTask(self.problem, pieces, self.plan.iterating, record.iterations, tolerance, out)
        seat = Seat(bool(self.plan.on_gpus), isinstance(self.space.runner, ThreadRunner))
        done, outcomes = state["slices"] // pieces.shape[1], []
        if done:
            outcomes = [
                Outcome(
                    *(read_table(self.store, f"{_totals(state)}/{name}") for name in ("views", "history"))
                )
            ]
            self.reporter.say(f"Continuing after slice {state['slices']} of {pieces.depth}")
        with self.reporter.bar(done * each, pieces.slabs * each) as bar:

            def after_iteration() -> None:
                self.confirm()
                bar.update()

            if at_once:
                solved = in_order(
                    self.space.runner, partial(task.alone, done, seat), pieces.slabs - done, at_once
                )
            else:
                solved = (
                    [task.run(at, self._workspace(), after_iteration)] for at in range(done, pieces.slabs)
                )
            with closing(solved):
                for new in solved:
                    done, outcomes = done + len(new), [Outcome.total(outcomes + new)]
                    slices = min(done * pieces.shape[1], pieces.depth)
                    record = self._commit(record, slices, outcomes[0])
                    bar.set_postfix_str(f"{slices} of {pieces.depth} slices finished", refresh=False)
                    bar.update(done * each - bar.n)
        return record
