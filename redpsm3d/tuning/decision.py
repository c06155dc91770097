"""From the options to the settings: which trials a scan gets."""

from dataclasses import replace

from ..geometry.geometry import Geometry
from ..model.pacing import Pacing
from ..options import Options
from ..solver.settings import BlockedScan, Settings
from ..solver.workspace import Workspace
from .change import is_at_rest
from .likeness import slices_are_unrelated
from .long_scans import is_long, try_window
from .reduction import reduce_scan
from .search import Bench, Log
from .selection import choose_settings, least_settings, local_settings, needs_trials


def likely_settings(options: Options, pacing: Pacing) -> Settings:
    """What a job is planned for at first: a local basis for a long scan, or else the least that the options allow."""
    local = local_settings(options, pacing)
    if local and (options.basis == "local" or is_long(pacing)):
        return local
    return least_settings(options)


def decide(
    geometry: Geometry,
    scan: BlockedScan,
    pacing: Pacing,
    options: Options,
    space: Workspace | None,
    bench: Bench,
) -> tuple[Settings, Log]:
    """``geometry`` has a view for each part. ``space`` is for a look at the whole scan, if there is room for one."""
    settings, reader = likely_settings(options, pacing), space.runner if space else bench.runner
    local = local_settings(options, pacing, scan.operator.rays.level)
    local = local and replace(local, upright_planes=not slices_are_unrelated(scan.data))
    settings = local if local and settings.local else settings
    if settings.local:
        if options.basis == "local" and None not in (options.strength, options.detector_sharpness):
            return settings, []
        bench.reporter.say("Choosing settings by held-out views of a few slices and a window of time")
        settings, log, changes = try_window(geometry, scan, pacing, options, settings, bench, reader)
        if changes or options.basis == "local" or space is None:
            return settings, log
        bench.reporter.say("Looking for change in the whole scan")
        if not is_at_rest(scan, pacing, settings, space):
            return settings, log
        bench.reporter.say("Nothing changes beyond the noise, so all frames will be the same")
        options = replace(options, rank=1, motion="off")
        settings, local = least_settings(options), None
    if not needs_trials(options, len(scan.clock.instants)):
        return settings, []
    bench.reporter.say("Choosing settings by the error on held-out views")
    return choose_settings(
        reduce_scan(geometry, scan, bench.memory, reader),
        options,
        settings,
        local,
        bench,
    )
