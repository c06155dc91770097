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
from ..solver.prosep import circular_scan
from ..solver.settings import Measurements, Settings, make_problem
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
        store, options = self.store, self.options
        checkpoints.tidy(store)
        settings = checkpoints.stored_settings(store, record.settings) if record.settings else None
        converged = bool(record.history) and record.history[-1]["dual_residual"] < options.tolerance
        done = record.iteration == options.iterations or converged
        if settings is not None:
            plan = self.plan(settings)
        if not done:
            check_disk(store, plan, resuming=record.generation is not None)
        with ExitStack() as stack:
            space = stack.enter_context(self._workspace(plan))
            measurements, survey = self._read(self.scan.projections, plan, space, keep=not done)
            checkpoints.check_data(store, record, survey.digest)
            if settings is None:
                settings, record = self._choose(
                    replace(record, digest=survey.digest), measurements, survey, plan, space
                )
                first, plan = plan, self.plan(settings)
                check_disk(store, plan, resuming=False)
                if plan != first:
                    stack.close()
                    space, old = stack.enter_context(self._workspace(plan)), measurements.data
                    measurements = replace(
                        measurements, operator=operator_for(self.scan, plan, self.deployment.device)
                    )
                    measurements = replace(measurements, data=space.copied(old, measurements.operator))
                    old.delete()
            if done:
                self.reporter.say(f"{store} is complete already.")
            else:
                record = self._iterate(
                    replace(record, iterations=options.iterations, finished=False),
                    settings,
                    measurements,
                    survey,
                    space,
                    confirm,
                )
        if not record.finished:
            replace(record, finished=True).commit(store)

    @contextmanager
    def _workspace(self, plan: Plan) -> Iterator[Workspace]:
        with self.deployment.runner(plan.workers, self.store) as runner:
            scratch = MemoryStore() if plan.scratch_in_memory else without_sync(self.store)
            if plan.roomy:
                yield Workspace(runner, mirrored(self.store), scratch, scratch)
            else:
                yield Workspace(runner, self.store, scratch)

    def _read(
        self, projections: Any, plan: Plan, space: Workspace, keep: bool
    ) -> tuple[Measurements, Survey]:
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
        return Measurements(
            operator, data, times.repeat(self.parts), Clock(np.unique(times)), self.parts, survey.noise
        ), survey

    def _choose(
        self, record: Record, scan: Measurements, survey: Survey, plan: Plan, space: Workspace
    ) -> tuple[Settings, Record]:
        options, device = self.options, self.deployment.device
        nonnegative = not survey.signed if options.nonnegative == "auto" else options.nonnegative == "on"
        settings = replace(least_settings(options), nonnegative=nonnegative)
        trials: list[dict[str, Any]] = []
        if needs_trials(options, len(scan.clock.instants)):
            self.reporter.say("Choosing settings by the error on held-out views")
            sample = reduce_scan(split_geometry(self.scan), scan, plan.spare_bytes, space.runner)
            local = self.deployment.resources.kind == "threads"
            with local_threads(plan.workers if local else available_cores()) as threads:
                settings, trials = choose_settings(
                    sample, options, settings, threads, device if local else "cpu", self.reporter
                )
        errors = [trial["held_out_error"] for trial in trials if trial["chosen"]]
        facts = {"noise": survey.noise, "held_out_error": errors[0] if errors else None}
        return settings, checkpoints.commit_settings(
            self.store, replace(record, selection=trials), settings, facts
        )

    def _iterate(
        self,
        record: Record,
        settings: Settings,
        scan: Measurements,
        survey: Survey,
        space: Workspace,
        confirm: Callable[[], None],
    ) -> Record:
        store, options, stored = self.store, self.options, record.settings or {}
        self.reporter.say(
            f"Rank {settings.rank}, temporal_dim {settings.temporal_dim}, strength {settings.strength:.3g}, "
            f"motion {stored['motion']}, on {self.deployment.processor}"
            + f"; continuing after iteration {record.iteration}"
            * bool(record.iteration)
        )
        if record.generation is None:
            volumes, level = static_fit(
                make_problem(options, settings, scan, 1.0).operator, scan.data, scan.parts, space
            )
            record = replace(record, settings=stored | {"level": level})
            problem = make_problem(options, settings, scan, level)
            state = first_state(options.init, problem, settings.rank, settings.temporal, volumes, space)
        else:
            problem = make_problem(options, settings, scan, stored["level"])
            state = checkpoints.load_state(store, record, problem)
        with self.reporter.bar(state.iteration, options.iterations) as bar, recycling():
            while state.iteration < options.iterations:
                state, progress = admm_step(state, problem, space, state.iteration + 1 == options.iterations)
                confirm()
                record = checkpoints.commit_state(store, record, state, progress, survey.energy, scan.parts)
                checkpoints.delete_old_generations(space.state, record)
                bar.set_postfix_str(f"data residual {record.history[-1]['residual']:.2%}", refresh=False)
                bar.update()
                if progress.dual_residual < options.tolerance:
                    break
        return record
