"""What a job will need, before it runs: ``--dry-run`` and ``inspect``."""

import math
import os
import time
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..geometry.rays import Rays
from ..instrument.calibrate import calibrate
from ..model.pacing import Pacing
from ..options import Options
from ..runtime.progress import Reporter
from ..runtime.scheduling import GpuRunner, available_cores, local_threads
from ..scans.blocks import parts_of
from ..scans.scan import Scan, split_geometry
from ..solver.local.method import Local, mean_level
from ..solver.method import BlockedScan, Method
from ..solver.workspace import Workspace
from ..storage.arrays import stored_header
from ..storage.results import Record
from ..storage.stores import MemoryStore, open_store
from ..tuning.decision import decide, long_scan_settings
from ..tuning.long_scans import middle_window, settings_for
from ..tuning.reduction import BYTES_A_PIXEL, ReducedScan, reduce_scan
from ..tuning.search import Bench
from ..tuning.selection import least_settings
from .admission import check_job, extent_of, first_plan, operator_for, routed
from .deployment import Deployment, deploy
from .planning import Plan, check_disk
from .reference.opening import identity, with_open_reference
from .reference.preparation import checked_match, facts_of, in_words, static_job
from .rehearsal import prior_cost, solving_seconds
from .site import blocked
from .survey import glance, in_place

_USUAL_RANK = 8
_LOOKING_BYTES = 1 << 28
_REHEARSED_SWEEPS = (40, 20, 10)
_WIDE = 1 << 21  # voxels of a slice
_REHEARSED, _GLANCED = 1 << 24, 1 << 20  # voxels at all knots, beyond which a rehearsal is binned


def _duration(seconds: float) -> str:
    units = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
    unit, size = next(pair for pair in units if seconds >= 5 * pair[1] or pair[1] == 1)
    return f"{max(seconds / size, 1):.0f} {unit}"


def _model(settings: Method, may_rest: bool) -> str:
    if isinstance(settings, Local):
        return f"local, rank {settings.rank}" + ", unless nothing changes" * may_rest
    return f"rank {settings.rank}, temporal_dim {settings.temporal_dim}, motion {'on' if settings.motion else 'off'}"


def _may_rest(options: Options) -> bool:
    return options.basis == "auto" and options.region is None and options.effort != "draft"


def _guessed(options: Options, pacing: Pacing) -> tuple[Method, str]:
    local = long_scan_settings(options, pacing)
    settings = local or least_settings(options)
    if local or options.rank or options.temporal_dim:
        return settings, _model(settings, _may_rest(options))
    size = min(_USUAL_RANK, len(pacing.instants))
    settings = replace(settings, rank=size, temporal_dim=size)
    return settings, f"chosen at the start; planned here for {_model(settings, False)}"


@dataclass(frozen=True)
class _DryRun:
    """The scan where it lies, and this machine's threads."""

    scan: Scan
    options: Options
    blocked: BlockedScan
    pacing: Pacing
    bench: Bench
    is_quick: bool
    """For a preview: a long scan gets no trials, and a smaller rehearsal."""

    def fits(self, bytes_a_voxel: int) -> bool:
        """Whether a volume for each sweep fits in memory, with the projections."""
        voxels = self.pacing.sweeps * self.blocked.parts * math.prod(self.scan.geometry.volume_shape)
        return (
            bytes_a_voxel * voxels + BYTES_A_PIXEL * math.prod(self.blocked.data.projections.shape)
            < self.bench.memory
        )

    @property
    def may_look(self) -> bool:
        """For change, in the whole scan."""
        return self.fits(4) and self.options.region is None

    def choose(self) -> tuple[Method, float]:
        """As the job would, and the seconds that this took. A wide, long scan gets no trials: they change no cost."""
        is_wide = math.prod(self.scan.geometry.volume_shape[1:]) > _WIDE
        if (is_wide or self.is_quick) and (local := long_scan_settings(self.options, self.pacing)):
            return local, 0.0
        start, space = time.perf_counter(), Workspace(self.bench.runner) if self.may_look else None
        with _compiling() as spent:
            settings, _ = decide(
                split_geometry(self.scan), self.blocked, self.pacing, self.options, space, self.bench
            )
        return replace(
            settings, clock=settings.clock or self.blocked.clock
        ), time.perf_counter() - start - sum(spent)

    def _sample(self, settings: Method) -> tuple[ReducedScan, Method, float]:
        """What to rehearse the prior on, the settings for that, and the ``work`` of the job's pieces."""
        geometry, scan, memory, runner = (
            split_geometry(self.scan),
            self.blocked,
            self.bench.memory,
            self.bench.runner,
        )
        if not isinstance(settings, Local):
            return reduce_scan(geometry, scan, memory, runner), settings, 1
        most, sweeps = (
            (_GLANCED, _REHEARSED_SWEEPS[-1:]) if self.is_quick else (_REHEARSED, _REHEARSED_SWEEPS)
        )
        if 2 * settings.rank * math.prod(geometry.volume_shape) <= most and self.fits(96):
            sample = ReducedScan.of(
                scan, geometry, np.arange(len(geometry)), scan.data.projections.read()[None]
            )
        else:
            window = middle_window(geometry, scan, self.pacing, memory, sweeps, runner)
            sample = window or reduce_scan(geometry, scan, memory, runner)
            if (excess := sample.sweeps * math.prod(sample.geometry.volume_shape[1:]) / most) > 2:
                sample = sample.binned(excess**0.5)
        pieces = settings.pieces(extent_of(self.scan, self.options))
        return sample, settings_for(sample, settings, self.pacing), pieces.work if pieces else 1

    def core_seconds(self, settings: Method, plan: Plan, workers: int) -> float:
        """For all the iterations."""
        (sample, small, overlap), runner, inner = self._sample(settings), self.bench.runner, plan.solving
        gpus = GpuRunner((0,)) if plan.on_gpus else None
        for _ in range(2):  # again, if the first compiled
            with _compiling() as spent:
                prior = prior_cost(sample, self.options, small, runner, self.bench.device, gpus)
            if not spent:
                break
        partition = replace(plan.host, stacks=inner.stacks, batch=inner.batch) if plan.in_slabs else inner
        scan = replace(
            self.blocked, operator=operator_for(self.blocked.operator.rays, partition, self.bench.device)
        )
        problem, iterations = (
            settings.problem(self.options, scan, mean_level(scan) or 1.0),
            settings.iterations(self.options),
        )
        return overlap * solving_seconds(
            problem, iterations, plan, prior, gpus or runner, 1 if gpus else workers
        )


@contextmanager
def _compiling() -> Iterator[list[float]]:
    """The seconds that Numba spends, which a job after this one will not."""
    from numba.core.event import install_timer

    spent: list[float] = []
    with install_timer("numba:compile", spent.append):  # type: ignore[no-untyped-call,unused-ignore]
        yield spent


def _rehearsed(
    scan: Scan, options: Options, deployment: Deployment, plan: Plan, reporter: Reporter, is_quick: bool
) -> tuple[Plan, dict[str, str]]:
    """The plan for the settings that the job would choose, its model and its time. ``plan`` is the first one."""
    resources, parts = deployment.resources, parts_of(scan.projections)
    remote = resources.kind == "cluster"
    threads, device = (available_cores(), "cpu") if remote else (plan.host.workers, deployment.device)
    operator = operator_for(Rays.of(split_geometry(scan)), plan.host, device)
    resident = GpuRunner((0,)) if plan.on_gpus and not remote else None
    with local_threads(threads) as runner:
        reporter.say("Reading a few views, to estimate the time")
        data = in_place(scan, operator.blocks)
        survey, reading = glance(data, parts, runner)
        bench = Bench(runner, device, reporter, plan.host.spare_bytes, resident)
        run = _DryRun(
            scan,
            survey.settled(options, parts),
            *blocked(scan, survey.applied_to(data), operator),
            bench,
            is_quick,
        )
        settings, choosing = run.choose()
        settings, plan = routed(scan, options, settings, resources)
        lines = {"Model": _model(settings, _may_rest(options) and not run.may_look)}
        if remote and deployment.gpus:  # which cannot be timed from here
            return plan, lines
        reporter.say("Timing a little of the work")
        workers = min(plan.host.workers, threads, available_cores())
        solving = run.core_seconds(settings, plan, workers) / (
            len(deployment.gpus) or (resources.cores if remote else workers)
        )
    total, iterations = reading + choosing + solving, settings.iterations(options)
    return plan, lines | {
        "Time": f"about {_duration(total)} for {iterations} iterations, with choosing the settings"
    }


def _reference_lines(scan: Scan, options: Options) -> dict[str, str]:
    with with_open_reference(scan, options) as opened:
        identity(opened.reference)  # refuses what the job would
        found = checked_match(scan, opened.reference)
    lines = {"Reference": in_words(facts_of(found))}
    if found.is_usable and isinstance(opened.reference, Scan):
        own = forecast(*static_job(opened.reference, found, options), timed=True)
        lines["Its own job"] = "; ".join(
            f"{key.lower()} {own[key]}" for key in ("Time", "Memory", "Disk") if key in own
        )
    return lines


def forecasts(
    scan: Scan,
    options: Options,
    path: str | os.PathLike[str] | None,
    reporter: Reporter,
    is_quick: bool = False,
) -> Generator[dict[str, str]]:
    """The plan in words, at once; and then again, with the settings chosen and the time. Nothing is written.

    If the disk is too small, that is raised after both.
    """
    check_job(scan, options)
    pacing, store = Pacing.of(scan.geometry, scan.times), MemoryStore() if path is None else open_store(path)
    with deploy(options, in_memory=False) as deployment:

        def in_words(plan: Plan, lines: dict[str, str]) -> dict[str, str]:
            return {"Model": lines.pop("Model"), "Device": deployment.processor, **plan.describe(), **lines}

        try:
            options, plan = first_plan(scan, options, pacing, deployment.resources, store)
        except InputError:
            options, plan = first_plan(scan, options, pacing, deployment.resources, MemoryStore())
        settings, model = _guessed(options, pacing)
        yield in_words(routed(scan, options, settings, deployment.resources)[1], {"Model": model})
        reference = {} if options.reference is None else _reference_lines(scan, options)
        plan, lines = _rehearsed(scan, options, deployment, plan, reporter, is_quick)
        yield in_words(plan, lines | reference)
    check_disk(store, plan, Record.read(store) if stored_header(store) else None)


def forecast(
    scan: Scan, options: Options, path: str | os.PathLike[str] | None = None, timed: bool = False
) -> dict[str, str]:
    """The first of the ``forecasts``, or if ``timed`` the last."""
    with closing(forecasts(scan, options, path, Reporter(False))) as stages:
        return list(stages)[-1] if timed else next(stages)


def quick_findings(scan: Scan) -> list[str]:
    """What a job at the defaults would find of the instrument, from its first window of time."""
    with local_threads(available_cores()) as runner:
        return calibrate(scan, Options(), np.inf, MemoryStore(), _LOOKING_BYTES, runner, windows=1).findings
