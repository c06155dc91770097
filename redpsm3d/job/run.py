"""A reconstruction from start to finish: read, choose, iterate, commit."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from redpsm3d_kernels.memory import recycling

from ..errors import InputError
from ..geometry.rays import Rays
from ..model.temporal import Clock
from ..options import Options
from ..priors import load_denoiser
from ..projector.operator import Operator
from ..results.result import Result
from ..runtime.progress import Reporter
from ..runtime.scheduling import available_cores, local_threads
from ..scans.blocks import parts_of, split_geometry
from ..scans.scan import Scan
from ..solver.admm import admm_step
from ..solver.problem import Problem, State
from ..solver.prosep import circular_scan
from ..solver.settings import BlockedScan, Settings, make_problem
from ..solver.start import first_state, static_fit
from ..solver.workspace import Workspace
from ..storage.lock import exclusive
from ..storage.results import Record
from ..storage.stores import (
    FolderStore,
    MemoryStore,
    Store,
    copy_to_memory,
    mirrored,
    open_store,
    without_sync,
)
from ..tuning.reduction import reduce_scan
from ..tuning.selection import choose_settings, least_settings, needs_trials
from . import checkpoints
from .deployment import Deployment, deploy, is_threaded
from .ingest import Survey, ingest
from .planning import Plan, check_disk, demand_of, make_plan


def reconstruct(
    scan: Scan, path: str | os.PathLike[str] | None = None, *, progress: bool = True, **options: Any
) -> Result:
    """Reconstruct a volume for every instant of ``scan``.

    The result is written to ``path``, a folder or an fsspec URL, and the same call continues it after an
    interruption. Without a path it is held in memory. docs/options.md lists the options; all have defaults
    that come from the data. The result's frames are ``(z, y, x)`` in 1/mm.

    Example:
        >>> geometry = rp.Geometry.parallel(rp.golden_angles(24), (1, 16))
        >>> scan = rp.Scan(rp.project(np.ones(geometry.volume_shape), geometry), geometry)
        >>> result = rp.reconstruct(scan, "movie.zarr", rank=2, motion="off", iterations=3, progress=False)
        >>> result.frame(11.5).shape
        (1, 16, 16)
    """
    return run_job(scan, path, Options.of(options), Reporter(progress))


def check_job(scan: Scan, options: Options) -> None:
    if not isinstance(scan, Scan):
        raise InputError(
            f"scan must be a redpsm3d.Scan, not {type(scan).__name__}. For a file, use load_scan(path)."
        )
    options.check_times(len(np.unique(scan.times)))
    load_denoiser(options.denoiser)
    if options.init == "prosep":
        circular_scan(Rays.of(scan.geometry))
    if parts_of(scan.projections) == 2 and options.nonnegative == "on":
        raise InputError("A complex scan cannot be nonnegative. Leave that option out.")


def operator_for(scan: Scan, plan: Plan, device: str) -> Operator:
    geometry = split_geometry(scan)
    return Operator(
        Rays.of(geometry), np.ones((len(geometry), 1)), plan.tiles, plan.blocks, plan.batch, device
    )


def run_job(
    scan: Scan,
    path: str | os.PathLike[str] | None,
    options: Options,
    reporter: Reporter,
    source: dict[str, Any] | None = None,
) -> Result:
    check_job(scan, options)
    if path is None and not is_threaded(options):  # other processes need files
        with tempfile.TemporaryDirectory(prefix="redpsm3d-") as folder:
            run_job(scan, folder, options, reporter)
            return Result(copy_to_memory(open_store(folder)))
    store = MemoryStore() if path is None else open_store(path)
    checkpoints.check_ownership(store)
    with deploy(options, in_memory=path is None) as deployment:
        job = _Job(scan, options, store, deployment, reporter)
        least = job.plan(least_settings(options))
        if is_new := not store.names():
            check_disk(store, least)
        with _held(store, is_new) as confirm:
            job.run(checkpoints.open_record(store, scan, options, source), least, confirm)
    return Result(store)


@contextmanager
def _held(store: Store, is_new: bool) -> Iterator[Callable[[], None]]:
    """Lock the store, and leave it tidy however the job ends."""
    existed = not isinstance(store, FolderStore) or store.root.exists()
    with exclusive(store) as confirm:
        try:
            yield confirm
        except InputError:
            if (
                is_new
                and not existed
                and isinstance(store, FolderStore)
                and Record.read(store).generation is None
            ):
                shutil.rmtree(store.root, ignore_errors=True)  # it is ours, and holds no work
            raise
        except (KeyboardInterrupt, OSError) as error:
            if not isinstance(store, MemoryStore):
                error.add_note(f"Run the same command again to continue {store} from its last iteration.")
            raise
        finally:
            with suppress(InputError, OSError):
                confirm()
                checkpoints.tidy(store)


@dataclass(frozen=True)
class _Site:
    """Running workers, and the scan laid out for them."""

    plan: Plan
    space: Workspace
    scan: BlockedScan
    survey: Survey


@dataclass(frozen=True)
class _Job:
    scan: Scan
    options: Options
    store: Store
    deployment: Deployment
    reporter: Reporter

    @property
    def parts(self) -> int:
        return parts_of(self.scan.projections)

    def plan(self, settings: Settings) -> Plan:
        return make_plan(
            demand_of(self.scan, self.options, settings), self.deployment.resources, self.options.tile
        )

    def run(self, record: Record, plan: Plan, confirm: Callable[[], None]) -> None:
        """``plan`` is for the least that the options allow. ``confirm`` checks that the store is still ours."""
        checkpoints.tidy(self.store)
        settings = checkpoints.stored_settings(self.store, record.settings) if record.settings else None
        plan, done = plan if settings is None else self.plan(settings), self._is_done(record)
        if not done:
            check_disk(self.store, plan, resuming=record.generation is not None)
        with ExitStack() as running:
            site = self._read(running, plan, keep=not done)
            checkpoints.check_data(self.store, record, site.survey.digest)
            if settings is None:
                settings, record = self._choose(site, record)
                site = self._replan(running, site, settings)
            if done:
                self.reporter.say(f"{self.store} is complete already.")
            else:
                record = self._iterate(site, settings, record, confirm)
        if not record.finished:
            replace(record, finished=True).commit(self.store)

    def _is_done(self, record: Record) -> bool:
        converged = bool(record.history) and record.history[-1]["dual_residual"] < self.options.tolerance
        return record.iteration == self.options.iterations or converged

    def _start_workers(self, running: ExitStack, plan: Plan) -> Workspace:
        runner = running.enter_context(self.deployment.runner(plan.workers, self.store))
        scratch = MemoryStore() if plan.scratch_in_memory else without_sync(self.store)
        if plan.roomy:
            return Workspace(runner, mirrored(self.store), scratch, scratch)
        return Workspace(runner, self.store, scratch)

    def _read(self, running: ExitStack, plan: Plan, keep: bool) -> _Site:
        """Survey the scan, and with ``keep`` copy it into blocks."""
        space, projections = self._start_workers(running, plan), self.scan.projections
        operator = operator_for(self.scan, plan, self.deployment.device)
        data = space.projections(operator)
        self.reporter.say(f"Reading {self.scan.geometry}")
        with ExitStack() as stack:
            runner = space.runner
            if self.deployment.resources.kind != "threads":
                from ..runtime.cluster import is_portable

                if not is_portable(projections):
                    runner = stack.enter_context(local_threads(1))
            survey = ingest(projections, data, runner, keep)
        times = self.scan.times
        scan = BlockedScan(
            operator, data, times.repeat(self.parts), Clock(np.unique(times)), self.parts, survey.noise
        )
        return _Site(plan, space, scan, survey)

    def _choose(self, site: _Site, record: Record) -> tuple[Settings, Record]:
        """Decide what the options leave open, and commit it."""
        options, device, survey = self.options, self.deployment.device, site.survey
        nonnegative = not survey.signed if options.nonnegative == "auto" else options.nonnegative == "on"
        settings = replace(least_settings(options), nonnegative=nonnegative)
        trials: list[dict[str, Any]] = []
        if needs_trials(options, len(site.scan.clock.instants)):
            self.reporter.say("Choosing settings by the error on held-out views")
            sample = reduce_scan(
                split_geometry(self.scan), site.scan, site.plan.spare_bytes, site.space.runner
            )
            local = self.deployment.resources.kind == "threads"
            with local_threads(site.plan.workers if local else available_cores()) as threads:
                settings, trials = choose_settings(
                    sample, options, settings, threads, device if local else "cpu", self.reporter
                )
        errors = [trial["held_out_error"] for trial in trials if trial["chosen"]]
        facts = {"noise": survey.noise, "held_out_error": errors[0] if errors else None}
        record = replace(record, digest=survey.digest, selection=trials)
        return settings, checkpoints.commit_settings(self.store, record, settings, facts)

    def _replan(self, running: ExitStack, site: _Site, settings: Settings) -> _Site:
        """Move to the tiles, blocks and workers that the chosen settings need."""
        plan = self.plan(settings)
        check_disk(self.store, plan, resuming=False)
        if plan == site.plan:
            return site
        running.close()
        space, operator = (
            self._start_workers(running, plan),
            operator_for(self.scan, plan, self.deployment.device),
        )
        scan = replace(site.scan, operator=operator, data=space.copied(site.scan.data, operator))
        site.scan.data.delete()
        return _Site(plan, space, scan, site.survey)

    def _start(self, site: _Site, settings: Settings, record: Record) -> tuple[Problem, State, Record]:
        """From the last complete iteration, or else from a static fit."""
        options, scan, stored = self.options, site.scan, record.settings or {}
        if record.generation is not None:
            problem = make_problem(options, settings, scan, stored["level"])
            return problem, checkpoints.load_state(self.store, record, problem), record
        operator = make_problem(options, settings, scan, 1.0).operator
        volumes, level = static_fit(operator, scan.data, scan.parts, site.space)
        problem = make_problem(options, settings, scan, level)
        state = first_state(options.init, problem, settings.rank, settings.temporal, volumes, site.space)
        return problem, state, replace(record, settings=stored | {"level": level})

    def _iterate(
        self, site: _Site, settings: Settings, record: Record, confirm: Callable[[], None]
    ) -> Record:
        iterations, space = self.options.iterations, site.space
        self.reporter.say(
            f"Rank {settings.rank}, temporal_dim {settings.temporal_dim}, strength {settings.strength:.3g}, "
            f"motion {'on' if settings.motion else 'off'}, on {self.deployment.processor}"
            + f"; continuing after iteration {record.iteration}"
            * bool(record.iteration)
        )
        problem, state, record = self._start(
            site, settings, replace(record, iterations=iterations, finished=False)
        )
        with self.reporter.bar(state.iteration, iterations) as bar, recycling():
            while state.iteration < iterations:
                state, progress = admm_step(state, problem, space, state.iteration + 1 == iterations)
                confirm()
                record = checkpoints.commit_state(
                    self.store, record, state, progress, site.survey.energy, self.parts
                )
                checkpoints.delete_old_generations(space.state, record)
                bar.set_postfix_str(f"data residual {record.history[-1]['residual']:.2%}", refresh=False)
                bar.update()
                if progress.dual_residual < self.options.tolerance:
                    break
        return record
