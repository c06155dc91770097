"""From the options to the settings: which trials a scan gets."""

from dataclasses import replace

from ..geometry.geometry import Geometry
from ..model.pacing import Pacing
from ..options import Options
from ..solver.settings import BlockedScan, Settings
from ..solver.workspace import Workspace
from .change import functions_needed
from .long_scans import MANY_VIEWS, try_window
from .reduction import reduce_scan
from .search import Bench, Log
from .selection import choose_settings, least_settings, local_settings, needs_trials, tunes


def likely_settings(options: Options, pacing: Pacing, views: int) -> Settings:
    """What a job is planned for at first: a local basis for a long scan, or else the least that the options allow."""
    local = local_settings(options, pacing)
    return local if local and (options.basis == "local" or views > MANY_VIEWS) else least_settings(options)


def decide(
    geometry: Geometry, scan: BlockedScan, pacing: Pacing, options: Options, space: Workspace, bench: Bench
) -> tuple[Settings, Log]:
    """``geometry`` has a view for each part. ``space`` is the job's own, for a look at the whole scan."""
    settings, local = (
        likely_settings(options, pacing, len(geometry) // scan.parts),
        local_settings(options, pacing),
    )
    if settings.local:
        log: Log = []
        if options.basis == "local" and not tunes(options, "strength"):
            return settings, log
        bench.reporter.say("Choosing settings by held-out views of a few slices and a window of time")
        settings, log, quick = try_window(geometry, scan, pacing, options, settings, bench)
        if quick or options.basis == "local":
            return settings, log
        bench.reporter.say("Looking for quick change in the whole scan")
        if (size := functions_needed(scan, settings, space)) is None:
            return settings, log
        bench.reporter.say("Nothing changes beyond the noise" if size == 1 else "All change is slow")
        options = replace(options, rank=2 * size) if size > 1 else replace(options, rank=1, motion="off")
        settings, local = least_settings(options), None
    if not needs_trials(options, len(scan.clock.instants)):
        return settings, []
    bench.reporter.say("Choosing settings by the error on held-out views")
    return choose_settings(
        reduce_scan(geometry, scan, bench.memory, space.runner), options, settings, local, bench
    )
