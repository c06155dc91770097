"""The last stage. A job of one piece commits each iteration, and a job in slabs each finished slab."""

import time
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from redpsm3d_kernels.memory import recycling
from redpsm3d_kernels.protocol import Doubles

from ..runtime.scheduling import GpuRunner, SlabRunner, ThreadRunner
from ..solver.local.method import Local
from ..solver.local.pieces import Pieces
from ..solver.local.steps import LocalProblem
from ..solver.method import Method
from ..solver.problem import Problem, State
from ..solver.workspace import Workspace
from ..storage.arrays import ChunkedArray, read_json, write_group, write_json
from ..storage.results import Record
from ..storage.stores import UNFINISHED_PREFIX, Store, without_sync
from .checkpoints import delete_old_generations
from .commits import Ledger, Outcome, Share, solve_piece
from .reference import preparation
from .site import Job, Site
from .slab_task import SlabTask

COMMIT_SECONDS = 120.0
"""Between two commits of a piece that stays on its GPUs."""
_CHUNK_EDGE = 128


def solve(
    job: Job, site: Site, method: Method, record: Record, prints: Doubles, lost: Sequence[int]
) -> Record:
    """``prints`` are the survey's, and ``lost`` the finished slabs that are damaged."""
    options, stored, plan = job.options, record.settings or {}, site.plan
    site = site.on_gpus() if plan.on_gpus and not plan.in_slabs else site
    continues = record.generation is not None and not plan.in_slabs
    assert method.clock is not None
    turns, span = site.pacing.resolution(method.clock, method.temporal_dim)
    job.reporter.say(f"Time resolution: {turns:.3g} turns, or {span:.4g} in the scan's unit of time")
    job.reporter.say(
        f"Rank {method.rank}, temporal_dim {method.temporal_dim}, basis {method.basis}, "
        f"strength {method.strength:.3g}, motion {method.motion_in_words}, on {job.deployment.processor}"
        + f"; continuing after iteration {record.iteration}"
        * continues
    )
    if continues:
        problem = method.problem(options, site.scan, stored["level"])
        state = problem.stored_state(job.store, str(record.generation), record.iteration)
    else:
        problem, state = method.start(options, site.scan, site.space)
    stored = stored | {"level": problem.schedule.level}
    record = replace(record, settings=stored, iterations=method.iterations(options), finished=False)
    if options.reference is not None:
        job.reporter.say(f"Reference: {preparation.in_words(stored)}")
        problem = replace(problem, reference=preparation.stored_reference(job.store, stored))
    depth, parts = job.scan.geometry.volume_shape[0], site.scan.parts
    if isinstance(method, Local) and (pieces := method.pieces(depth, parts)):
        assert isinstance(problem, LocalProblem)
        return _by_slabs(job, site, problem, pieces, record, prints, list(lost))
    store = job.store if site.space.gpus else site.space.state
    return _by_iterations(
        job, site.space, problem, state, record, Ledger(store, parts, depth, job.confirm, record.history)
    )


def _copy_generation(source: Store, store: Store, generation: str) -> None:
    """A chunk at a time."""
    write_group(store, generation)
    for name in (f"{generation}/{name}" for name in source.names(generation) if name != "zarr.json"):
        array = ChunkedArray.open(source, name)
        write_json(store, f"{name}/zarr.json", read_json(source, f"{name}/zarr.json") or {})
        for chunk in array.grid:
            replace(array, store=store).write(chunk, array.read(chunk))


def _by_iterations(
    job: Job, space: Workspace, problem: Problem, start: State, record: Record, ledger: Ledger
) -> Record:
    views, tolerance, committed = len(problem.data.energy), job.options.tolerance, time.monotonic()
    iterations = solve_piece(
        problem, start, space, record.iterations, tolerance, Share(np.arange(views), views)
    )
    with job.reporter.bar(start.iteration, record.iterations) as bar, recycling():
        for state, outcome in iterations:
            job.confirm()
            generation, latest = space.generation_name(state.iteration), outcome.entries(0)[-1]
            is_last = state.iteration == record.iterations or latest["dual_residual"] < tolerance
            if not space.gpus or is_last or time.monotonic() - committed >= COMMIT_SECONDS:
                if space.gpus:
                    _copy_generation(space.state, ledger.store, generation)
                record, committed = ledger.commit(record, generation, ledger.depth, outcome), time.monotonic()
            if space.gpus:
                space.state.delete(space.generation_name(state.iteration - 1))
            bar.set_postfix_str(f"data residual {latest['residual']:.2%}", refresh=False)
            bar.update()
    return record


def _open_slabs(store: Store, name: str, problem: Problem, pieces: Pieces, record: Record) -> Record:
    """Go on with a generation of as many iterations, or start one of this ``name``."""
    if record.slabs and record.slabs["iterations"] == record.iterations:
        spatial = f"{record.slabs['generation']}/spatial"
        for entry in store.names(spatial):
            if entry.startswith(UNFINISHED_PREFIX):
                store.delete(f"{spatial}/{entry}")
        return record
    shape, (knots, slices) = (problem.model.channels, *problem.operator.tiles.shape), pieces.shape
    chunks = (knots * pieces.parts, slices, *(-(-n // -(-n // _CHUNK_EDGE)) for n in shape[2:]))
    write_group(store, name)
    ChunkedArray(store, f"{name}/spatial", shape, chunks).declare("k", "z", "y", "x")
    if record.finished_slices is not None:
        record = replace(record, generation=None, iteration=0, history=[])
    record = replace(record, slabs={"generation": name, "iterations": record.iterations, "slices": 0})
    delete_old_generations(store, record.commit(store))
    return record


def _by_slabs(
    job: Job,
    site: Site,
    problem: LocalProblem,
    pieces: Pieces,
    record: Record,
    prints: Doubles,
    lost: list[int],
) -> Record:
    plan, runner, each = site.plan, site.space.runner, record.iterations * pieces.windows
    if record.slabs or not lost:
        record = _open_slabs(
            job.store, site.space.generation_name(record.iterations), problem, pieces, record
        )
    slabs = record.slabs or {"generation": record.generation, "slices": pieces.depth}
    ledger = Ledger(job.store, pieces.parts, pieces.depth, job.confirm, [])
    out = ChunkedArray.open(job.store, f"{slabs['generation']}/spatial")
    task = SlabTask(problem, pieces, plan, record.iterations, job.options.tolerance, out, prints)
    done, outcomes = -(-slabs["slices"] // pieces.shape[1]), []
    if done and record.slabs:
        outcomes = [ledger.so_far(slabs)]
        job.reporter.say(f"Continuing after slice {slabs['slices']} of {pieces.depth}")

    def workspace() -> Workspace:
        if plan.solving.scratch_in_memory:
            return Workspace(
                runner, gpus=GpuRunner(tuple(range(plan.solving.workers))) if plan.on_gpus else None
            )
        return Workspace(runner, without_sync(job.store), without_sync(job.store))

    def after_iteration() -> None:
        job.confirm()
        bar.update()

    def solving(wanted: list[int]) -> Generator[list[Outcome]]:
        if not plan.at_once:
            return ([task.run(at, workspace(), after_iteration)] for at in wanted)
        alone = partial(task.alone, wanted, isinstance(runner, ThreadRunner))
        return cast(SlabRunner, runner).in_order(alone, len(wanted), plan.at_once)

    mended, solved = solving(lost), solving(list(range(done, pieces.slabs)))
    with (
        job.reporter.bar((done - len(lost)) * each, pieces.slabs * each) as bar,
        closing(mended),
        closing(solved),
    ):
        for _ in mended if lost else ():
            job.confirm()
        for new in solved if done < pieces.slabs else ():
            done, outcomes = done + len(new), [Outcome.total(outcomes + new)]
            slices = min(done * pieces.shape[1], pieces.depth)
            record = ledger.commit(record, slabs["generation"], slices, outcomes[0])
            bar.set_postfix_str(f"{slices} of {pieces.depth} slices finished", refresh=False)
            bar.update(done * each - bar.n)
    return record
