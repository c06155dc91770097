"""A reconstruction from start to finish: read, choose, iterate, commit."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from ..errors import InputError
from ..model.pacing import Pacing
from ..options import Options
from ..priors import denoiser_identity
from ..results.result import Result
from ..runtime.progress import Reporter
from ..runtime.remote import is_portable
from ..runtime.scheduling import GpuRunner, available_cores, local_threads
from ..scans.blocks import parts_of, split_geometry
from ..scans.scan import Scan
from ..solver.pieces import Pieces
from ..solver.problem import Problem, State
from ..solver.settings import BlockedScan, Settings, iterations_of, make_problem
from ..solver.start import first_state, local_start, mean_level, static_fit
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
from ..tuning.decision import decide
from ..tuning.search import Bench
from . import checkpoints
from .admission import can_follow, check_job, first_plan, operator_for, routed
from .demand import demand_of
from .deployment import Deployment, deploy, is_threaded
from .ingest import ScanInPlace, Survey, ingest
from .planning import Plan, check_disk, make_plan
from .reference import preparation
from .reference.opening import identity, with_open_reference
from .slabwise import SlabwiseRun
from .whole import WholeRun


def reconstruct(
    scan: Scan, path: str | os.PathLike[str] | None = None, *, progress: bool = True, **options: Any
) -> Result:
    """Reconstruct a volume for every instant of ``scan``.

    The result is written to ``path``, a folder or an fsspec URL, and the same call continues it after an
    interruption. Without a path it is held in memory. docs/options.md lists the options; all have defaults
    that come from the data. The result's frames are ``(z, y, x)`` in 1/mm. ``reference=`` takes a cleaner
    scan or volume of the sample at rest: see docs/reference.md.

    Example:
        >>> geometry = rp.Geometry.parallel(rp.golden_angles(24), (1, 16))
        >>> scan = rp.Scan(rp.project(np.ones(geometry.volume_shape), geometry), geometry)
        >>> result = rp.reconstruct(scan, "movie.zarr", rank=2, motion="off", iterations=3, progress=False)
        >>> result.frame(11.5).shape
        (1, 16, 16)
    """
    return run_job(scan, path, Options.of(options), Reporter(progress))


def run_job(
    scan: Scan,
    path: str | os.PathLike[str] | None,
    options: Options,
    reporter: Reporter,
    source: dict[str, Any] | None = None,
) -> Result:
    check_job(scan, options)
    with with_open_reference(scan, options) as opened:
        return _run_checked(scan, path, opened, reporter, source)


def _run_checked(
    scan: Scan,
    path: str | os.PathLike[str] | None,
    options: Options,
    reporter: Reporter,
    source: dict[str, Any] | None,
) -> Result:
    if path is None and not is_threaded(options):  # other processes need files
        with tempfile.TemporaryDirectory(prefix="redpsm3d-") as folder:
            run_job(scan, folder, options, reporter)
            return Result(copy_to_memory(open_store(folder)))
    store = MemoryStore() if path is None else open_store(path)
    checkpoints.check_ownership(store)
    reference = None if options.reference is None else identity(options.reference)
    with deploy(options, in_memory=path is None) as deployment:
        pacing, is_new = Pacing.of(scan.geometry, scan.times), not store.names()
        options, plan = first_plan(scan, options, pacing, deployment.resources, store)
        with _held(store, is_new) as confirm:
            record = checkpoints.open_record(store, scan, options, source, reference)
            scan = checkpoints.as_begun(scan, record)
            _Job(scan, pacing, options, store, deployment, reporter).run(record, plan, confirm)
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
    pacing: Pacing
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
        """``plan`` is for the likely settings. ``confirm`` checks that the store is still ours."""
        checkpoints.tidy(self.store)
        settings = checkpoints.stored_settings(self.store, record, self.pacing.instants)
        plan, done = (
            (plan, False) if settings is None else (self.plan(settings), self._is_done(record, settings))
        )
        if not done:
            check_disk(self.store, plan, resuming=record.generation is not None)
        matched = self._prepare_reference() if settings is None else {}
        with ExitStack() as running:
            site = self._read(running, plan, keep=not done)
            checkpoints.check_data(self.store, record, site.survey.digest)
            if settings is None:
                settings, record = self._choose(site, record, matched)
                site = self._replan(running, site, settings)
            if done:
                self.reporter.say(f"{self.store} is complete already.")
            else:
                record = self._iterate(site, settings, record, confirm)
        if not record.finished:
            replace(record, finished=True).commit(self.store)

    def _prepare_reference(self) -> dict[str, Any]:
        """Before the scan is read, as a reference scan is a job of its own with the whole budget."""
        preparation.forget(self.store)
        if self.options.reference is None:
            return {}
        return preparation.prepare(self.scan, self.options, self.store, self.reporter, run_job)

    def _is_done(self, record: Record, settings: Settings) -> bool:
        converged = bool(record.history) and record.history[-1]["dual_residual"] < self.options.tolerance
        return not record.slabs and (record.iteration == iterations_of(self.options, settings) or converged)

    def _start_workers(self, running: ExitStack, plan: Plan) -> Workspace:
        runner = running.enter_context(self.deployment.runner(plan.workers, self.store))
        scratch = MemoryStore() if plan.scratch_in_memory else without_sync(self.store)
        if plan.roomy:
            return Workspace(runner, mirrored(self.store), scratch, scratch)
        return Workspace(runner, self.store, scratch)

    def _read(self, running: ExitStack, plan: Plan, keep: bool) -> _Site:
        """Survey the scan, and with ``keep`` copy it into blocks, unless each piece can read its own."""
        space, projections = self._start_workers(running, plan), self.scan.projections
        operator = operator_for(self.scan, plan, self.deployment.device)
        data = space.projections(operator)
        self.reporter.say(f"Reading {self.scan.geometry}")
        with ExitStack() as stack:
            runner, in_place = space.runner, plan.piece is not None
            if self.deployment.resources.kind != "threads" and not is_portable(projections):
                runner, in_place = stack.enter_context(local_threads(1)), False
            survey = ingest(projections, data, runner, keep and not in_place)
        data = ScanInPlace.of(projections, operator.blocks) if in_place else data
        times, clock = self.scan.times.repeat(self.parts), self.pacing.global_clock()
        scan = BlockedScan(operator, data, times, clock, self.pacing.sweeps, self.parts, survey.noise)
        return _Site(plan, space, scan, survey)

    def _choose(self, site: _Site, record: Record, matched: dict[str, Any]) -> tuple[Settings, Record]:
        """Decide what the options leave open, and commit it."""
        survey, here = site.survey, self.deployment.resources.kind == "threads"
        options = survey.settled(self.options)
        device, gpus = (self.deployment.device, len(self.deployment.gpus)) if here else ("cpu", 0)
        cores = available_cores() if self.deployment.resources.kind == "cluster" else site.plan.workers
        with local_threads(cores, gpus=gpus) as threads:
            resident = GpuRunner((0,)) if here and site.plan.on_gpus else None
            bench = Bench(threads, device, self.reporter, site.plan.spare_bytes, resident)
            settings, trials = decide(
                split_geometry(self.scan), site.scan, self.pacing, options, site.space, bench
            )
        settings = replace(settings, clock=settings.clock or site.scan.clock)
        settings = routed(self.scan, options, settings, self.deployment.resources, site.scan.operator.rays)[0]
        if can_follow(self.scan, options, settings) and not settings.follows:
            self.reporter.say(
                "The prior will not follow motion, as that does not fit. If matter moves, raise memory."
            )
        errors = [trial["held_out_error"] for trial in trials if trial["chosen"]]
        facts = {
            "noise": settings.noise or survey.noise,
            "held_out_error": errors[0] if errors else None,
            "denoiser": denoiser_identity(options.denoiser, settings.local),
        }
        record = replace(record, digest=survey.digest, selection=trials)
        return settings, checkpoints.commit_settings(self.store, record, settings, facts | matched)

    def _replan(self, running: ExitStack, site: _Site, settings: Settings) -> _Site:
        """Move to the tiles, blocks and workers that the chosen settings need."""
        plan = self.plan(settings)
        check_disk(self.store, plan, resuming=False)
        if plan == site.plan:
            return site
        running.close()
        space, operator = (
            self._start_workers(running, plan),
            operator_for(self.scan, plan, self.deployment.device, site.scan.operator.rays),
        )
        scan = replace(site.scan, operator=operator)
        if not (plan.piece and isinstance(scan.data, ScanInPlace)):
            scan = replace(scan, data=space.copied(scan.data, operator))
            site.scan.data.delete()
        return _Site(plan, space, scan, site.survey)

    def _moved_to_gpus(self, site: _Site) -> _Site:
        """With the scan and all later arrays on them, if that is the plan."""
        if (plan := site.plan.on_gpus) is None:
            return site
        space = Workspace(site.space.runner, gpus=GpuRunner(tuple(range(plan.workers))))
        operator = operator_for(self.scan, plan, self.deployment.device, site.scan.operator.rays)
        scan = replace(site.scan, operator=operator, data=space.copied(site.scan.data, operator))
        site.scan.data.delete()
        return replace(site, space=space, scan=scan)

    def _start(self, site: _Site, settings: Settings, record: Record) -> tuple[Problem, State, Record]:
        """From the last complete iteration, or else from nothing or a static fit."""
        options, scan, stored = self.options, site.scan, record.settings or {}
        if record.generation is not None and not settings.piece:
            problem = make_problem(options, settings, scan, stored["level"])
            return problem, checkpoints.load_state(self.store, record, problem), record
        if settings.local:
            level = mean_level(scan, site.survey.energy.sum())
            problem, state = make_problem(options, settings, scan, level), local_start()
            return problem, state, replace(record, settings=stored | {"level": level})
        operator = make_problem(options, settings, scan, 1.0).operator
        volumes, level = static_fit(operator, scan.data, scan.parts, site.space)
        problem = make_problem(options, settings, scan, level)
        state = first_state(options.init, problem, settings.rank, settings.temporal, volumes, site.space)
        return problem, state, replace(record, settings=stored | {"level": level})

    def _iterate(
        self, site: _Site, settings: Settings, record: Record, confirm: Callable[[], None]
    ) -> Record:
        site = site if settings.piece else self._moved_to_gpus(site)
        iterations, space = iterations_of(self.options, settings), site.space
        assert settings.clock is not None
        turns, time = self.pacing.resolution(settings.clock, settings.temporal_dim)
        self.reporter.say(f"Time resolution: {turns:.3g} turns, or {time:.4g} in the scan's unit of time")
        self.reporter.say(
            f"Rank {settings.rank}, temporal_dim {settings.temporal_dim}, basis {settings.basis}, "
            f"strength {settings.strength:.3g}, "
            f"motion {settings.motion_in_words}, on {self.deployment.processor}"
            + f"; continuing after iteration {record.iteration}"
            * bool(record.iteration and not settings.piece)
        )
        problem, start, record = self._start(
            site, settings, replace(record, iterations=iterations, finished=False)
        )
        if self.options.reference is not None and record.settings is not None:
            self.reporter.say(f"Reference: {preparation.in_words(record.settings)}")
            problem = replace(problem, reference=preparation.stored_reference(self.store, record.settings))
        if settings.piece and site.plan.piece:
            pieces = Pieces(settings.piece, settings.rank, self.scan.geometry.volume_shape[0], self.parts)
            job = SlabwiseRun(self.store, problem, pieces, site.plan, space, self.reporter, confirm)
            return job.run(record, self.options.tolerance)
        whole = WholeRun(self.store, problem, site.survey.energy, space, self.reporter, confirm)
        return whole.run(record, start, self.options.tolerance)
