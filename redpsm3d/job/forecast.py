"""What a job will need, before it runs: ``--dry-run`` and ``inspect``."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from ..model.pacing import Pacing
from ..options import Options
from ..runtime.progress import Reporter
from ..runtime.scheduling import GpuRunner, available_cores, local_threads
from ..scans.blocks import parts_of, split_geometry
from ..scans.scan import Scan
from ..solver.pieces import Pieces
from ..solver.settings import BlockedScan, Settings, iterations_of, make_problem
from ..solver.start import mean_level
from ..solver.workspace import Workspace
from ..storage.stores import MemoryStore, open_store
from ..tuning.decision import decide, likely_settings
from ..tuning.long_scans import middle_window, settings_for
from ..tuning.reduction import BYTES_A_PIXEL, ReducedScan, reduce_scan
from ..tuning.search import Bench
from .admission import check_job, first_plan, operator_for, routed
from .deployment import Deployment, deploy
from .ingest import ScanInPlace, glance
from .planning import Plan, check_disk
from .reference.opening import identity, with_open_reference
from .reference.preparation import checked_match, facts_of, in_words, static_job
from .rehearsal import prior_cost, solving_seconds

_USUAL_RANK = 8
_REHEARSED_SWEEPS = (40, 20, 10)
_SMALL = 1 << 23  # voxels at all knots: a rehearsal takes so few whole


def _duration(seconds: float) -> str:
    units = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
    unit, size = next(pair for pair in units if seconds >= 5 * pair[1] or pair[1] == 1)
    return f"{max(seconds / size, 1):.0f} {unit}"


def _model(settings: Settings, may_rest: bool) -> str:
    if settings.local:
        return f"local, rank {settings.rank}" + ", unless nothing changes" * may_rest
    return f"rank {settings.rank}, temporal_dim {settings.temporal_dim}, motion {'on' if settings.motion else 'off'}"


def _guessed(options: Options, pacing: Pacing) -> tuple[Settings, str]:
    settings = likely_settings(options, pacing)
    if settings.local or options.rank or options.temporal_dim:
        return settings, _model(settings, options.basis == "auto")
    size = min(_USUAL_RANK, len(pacing.instants))
    settings = replace(settings, rank=size, temporal_dim=size)
    return settings, f"chosen at the start; planned here for {_model(settings, False)}"


@dataclass(frozen=True)
class _DryRun:
    """The scan where it lies, and this machine's threads."""

    scan: Scan
    options: Options
    pacing: Pacing
    blocked: BlockedScan
    bench: Bench
    level: float

    def fits(self, bytes_a_voxel: int) -> bool:
        """Whether a volume for each sweep fits in memory, with the projections."""
        voxels = self.pacing.sweeps * self.blocked.parts * math.prod(self.scan.geometry.volume_shape)
        return bytes_a_voxel * voxels + BYTES_A_PIXEL * math.prod(self.blocked.data.shape) < self.bench.memory

    def choose(self) -> tuple[Settings, float]:
        """As the job would, and the seconds that this took."""
        start, space = time.perf_counter(), Workspace(self.bench.runner) if self.fits(4) else None
        with _compiling() as spent:
            settings, _ = decide(
                split_geometry(self.scan), self.blocked, self.pacing, self.options, space, self.bench
            )
        return replace(
            settings, clock=settings.clock or self.blocked.clock
        ), time.perf_counter() - start - sum(spent)

    def _sample(self, settings: Settings) -> ReducedScan:
        geometry, scan, memory = split_geometry(self.scan), self.blocked, self.bench.memory
        if settings.local and settings.rank * math.prod(geometry.volume_shape) <= _SMALL and self.fits(96):
            return ReducedScan(
                geometry, scan.data.read(), scan.times, scan.clock, scan.sweeps, scan.parts, scan.noise
            )
        window = settings.local and middle_window(
            geometry, scan, self.pacing, memory, _REHEARSED_SWEEPS, self.bench.runner
        )
        return window or reduce_scan(geometry, scan, memory, self.bench.runner)

    def core_seconds(self, settings: Settings, plan: Plan, workers: int) -> float:
        """For all the iterations."""
        sample, runner, inner = self._sample(settings), self.bench.runner, plan.iterating
        gpus = GpuRunner((0,)) if plan.on_gpus else None
        small = settings_for(sample, settings, self.pacing) if settings.local else settings
        for _ in range(2):  # again, if the first compiled
            with _compiling() as spent:
                prior = prior_cost(sample, self.options, small, runner, self.bench.device, gpus)
            if not spent:
                break
        operator = operator_for(
            self.scan,
            replace(plan, slabs=inner.slabs, batch=inner.batch) if plan.piece else inner,
            self.bench.device,
        )
        problem = make_problem(self.options, settings, replace(self.blocked, operator=operator), self.level)
        seconds = solving_seconds(
            problem,
            settings,
            iterations_of(self.options, settings),
            inner,
            prior,
            gpus or runner,
            1 if gpus else workers,
        )
        depth = self.scan.geometry.volume_shape[0]
        return seconds * (
            Pieces(settings.piece, settings.rank, depth, self.blocked.parts).overlap if settings.piece else 1
        )


@contextmanager
def _compiling() -> Iterator[list[float]]:
    """The seconds that Numba spends, which a job after this one will not."""
    from numba.core.event import install_timer

    spent: list[float] = []
    with install_timer("numba:compile", spent.append):  # type: ignore[no-untyped-call,unused-ignore]
        yield spent


def _rehearsed(
    scan: Scan, options: Options, pacing: Pacing, deployment: Deployment, plan: Plan
) -> tuple[Plan, dict[str, str]]:
    """The plan for the settings that the job would choose, its model and its time. ``plan`` is the first one."""
    resources, parts = deployment.resources, parts_of(scan.projections)
    remote = resources.kind == "cluster"
    threads, device = (available_cores(), "cpu") if remote else (plan.workers, deployment.device)
    operator = operator_for(scan, plan, device)
    resident = GpuRunner((0,)) if plan.on_gpus and not remote else None
    with local_threads(threads) as runner:
        data = ScanInPlace.of(scan.projections, operator.blocks)
        survey, reading = glance(data, runner)
        blocked = BlockedScan(
            operator,
            data,
            scan.times.repeat(parts),
            pacing.global_clock(),
            pacing.sweeps,
            parts,
            survey.noise,
        )
        bench, level = (
            Bench(runner, device, Reporter(False), plan.spare_bytes, resident),
            mean_level(blocked, survey.energy.sum()),
        )
        run = _DryRun(scan, survey.settled(options), pacing, blocked, bench, level)
        settings, choosing = run.choose()
        settings, plan = routed(scan, options, settings, resources)
        lines = {"Model": _model(settings, options.basis == "auto" and not run.fits(4))}
        if remote and deployment.gpus:  # which cannot be timed from here
            return plan, lines
        workers = min(plan.workers, threads, available_cores())
        solving = run.core_seconds(settings, plan, workers) / (
            len(deployment.gpus) or (resources.cores if remote else workers)
        )
    total, iterations = reading + choosing + solving, iterations_of(options, settings)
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


def forecast(
    scan: Scan, options: Options, path: str | os.PathLike[str] | None = None, timed: bool = False
) -> dict[str, str]:
    """The plan in words. With ``timed``, the settings are chosen and the time estimated. Nothing is written."""
    check_job(scan, options)
    pacing = Pacing.of(scan.geometry, scan.times)
    reference = {} if options.reference is None else _reference_lines(scan, options)
    with deploy(options, in_memory=False) as deployment:
        store = MemoryStore() if path is None else open_store(path)
        options, plan = first_plan(scan, options, pacing, deployment.resources, store)
        if timed:
            plan, lines = _rehearsed(scan, options, pacing, deployment, plan)
        else:
            settings, model = _guessed(options, pacing)
            plan, lines = routed(scan, options, settings, deployment.resources)[1], {"Model": model}
    check_disk(store, plan, resuming=bool(store.names("generations")))
    return {
        "Model": lines.pop("Model"),
        "Device": deployment.processor,
        **plan.describe(),
        **lines,
        **reference,
    }
