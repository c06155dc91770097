"""The last stage. A global basis commits each iteration, and a local one each finished slab."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from redpsm3d_kernels.memory import recycling
from redpsm3d_kernels.protocol import Doubles

from ..solver.local.method import Local
from ..solver.local.steps import LocalProblem
from ..solver.method import Method
from ..solver.problem import Problem, State
from ..solver.workspace import Workspace
from ..storage.arrays import ChunkedArray, read_json, write_group, write_json
from ..storage.results import Record
from ..storage.stores import Store
from .admission import extent_of
from .by_slabs import by_slabs
from .commits import Ledger, Share, solve_piece
from .own_config import write_config
from .reference import preparation
from .site import Job, Site

COMMIT_SECONDS = 120.0
"""Between two commits of a piece that stays on its GPUs."""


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
    write_config(job.store, options, record)
    if options.reference is not None:
        job.reporter.say(f"Reference: {preparation.in_words(stored)}")
        problem = replace(problem, reference=preparation.stored_reference(job.store, stored))
    depth, parts = job.scan.geometry.volume_shape[0], site.scan.parts
    if isinstance(method, Local) and (pieces := method.pieces(extent_of(job.scan, options))):
        assert isinstance(problem, LocalProblem)
        return by_slabs(job, site, problem, pieces, record, prints, list(lost))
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
