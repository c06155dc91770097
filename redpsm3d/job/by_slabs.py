"""Solving a job's pieces, in turn or side by side, and committing each slab once all its windows are there."""

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ..runtime.scheduling import GpuRunner, SlabRunner, ThreadRunner, local_threads
from ..scans.fingerprints import changed_meanwhile, rows_agree
from ..solver.local.pieces import Pieces
from ..solver.local.steps import LocalProblem
from ..solver.workspace import Workspace
from ..storage.arrays import ChunkedArray, write_group
from ..storage.results import Record
from ..storage.stores import UNFINISHED_PREFIX, Store, without_sync
from .checkpoints import delete_old_generations
from .commits import Ledger, Outcome
from .piece_store import PieceStore, result_layout
from .piece_task import PieceTask, Solved
from .site import Job, Site


def _opened(store: Store, name: str, pieces: Pieces, record: Record) -> Record:
    """Go on with a generation of as many iterations, or start one of this ``name``."""
    if record.slabs and record.slabs["iterations"] == record.iterations:
        spatial = f"{record.slabs['generation']}/spatial"
        for entry in store.names(spatial):
            if entry.startswith(UNFINISHED_PREFIX):
                store.delete(f"{spatial}/{entry}")
        return record
    write_group(store, name)
    ChunkedArray(store, f"{name}/spatial", *result_layout(pieces)).declare("k", "z", "y", "x")
    if record.finished_slices is not None:
        record = replace(record, generation=None, iteration=0, history=[])
    record = replace(record, slabs={"generation": name, "iterations": record.iterations, "slices": 0})
    delete_old_generations(store, record.commit(store))
    return record


def _whole_slabs(
    stored: PieceStore, slabs: list[int], solved: Iterator[Solved], prints: Doubles
) -> Iterator[tuple[int, Outcome]]:
    """Each with its windows joined, if it was solved from the rows that the survey's ``prints`` vouch for."""
    for slab in slabs:
        found = [next(solved) for _ in range(stored.pieces.windows)]
        if not rows_agree(
            np.sum([each.prints for each in found], 0), prints[:, stored.pieces.slabs[slab].rows]
        ):
            stored.forget()
            raise changed_meanwhile()
        with local_threads(1, False) as own:
            for index in stored.pieces.of_slab(slab):  # its workers may not have seen each other's notes
                stored.join(index, own)
        yield slab, Outcome.total([each.outcome for each in found])


def by_slabs(
    job: Job,
    site: Site,
    problem: LocalProblem,
    pieces: Pieces,
    record: Record,
    prints: Doubles,
    lost: list[int],
) -> Record:
    plan, runner, each = site.plan, site.space.runner, record.iterations
    if record.slabs or not lost:
        record = _opened(job.store, site.space.generation_name(record.iterations), pieces, record)
    first, depth = pieces.box[0].start, pieces.box[0].stop - pieces.box[0].start
    slabs = record.slabs or {"generation": record.generation, "slices": depth}
    ledger = Ledger(job.store, pieces.parts, depth, job.confirm, [])
    stored = PieceStore(pieces, ChunkedArray.open(job.store, f"{slabs['generation']}/spatial"))
    task = PieceTask(problem, stored, plan, record.iterations, job.options.tolerance)
    done, outcomes = sum(slab.core.start - first < slabs["slices"] for slab in pieces.slabs), []
    if done and record.slabs:
        outcomes = [ledger.so_far(slabs)]
        job.reporter.say(f"Continuing after slice {slabs['slices']} of {depth}")
    wanted = lost + list(range(done, len(pieces.slabs)))
    order = [index for slab in wanted for index in pieces.of_slab(slab)]
    for slab in lost:
        stored.forget(slab)

    def workspace() -> Workspace:
        if plan.solving.scratch_in_memory:
            return Workspace(
                runner, gpus=GpuRunner(tuple(range(plan.solving.workers))) if plan.on_gpus else None
            )
        return Workspace(runner, job.store, without_sync(job.store))

    def after_iteration() -> None:
        job.confirm()
        bar.update()

    def solving() -> Generator[Solved]:
        batches: Generator[list[Solved]] = ([task.run(at, workspace(), after_iteration)] for at in order)
        if plan.at_once:
            alone = partial(task.alone, order, isinstance(runner, ThreadRunner))
            batches = cast(SlabRunner, runner).in_order(alone, len(order), plan.at_once)
        with closing(batches):
            for count, solved in enumerate((one for batch in batches for one in batch), 1):
                bar.update((len(pieces) - len(order) + count) * each - bar.n)
                yield solved

    with (
        job.reporter.bar((len(pieces) - len(order)) * each, len(pieces) * each) as bar,
        closing(solving()) as solved,
    ):
        for slab, outcome in _whole_slabs(stored, wanted, solved, prints):
            job.confirm()
            if slab >= done:
                outcomes, slices = [Outcome.total([*outcomes, outcome])], pieces.slabs[slab].core.stop - first
                record = ledger.commit(record, slabs["generation"], slices, outcomes[0])
                bar.set_postfix_str(f"{slices} of {depth} slices finished", refresh=False)
            stored.forget(slab)
    stored.forget()
    return record
