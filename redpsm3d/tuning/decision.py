"""From the options to the settings: which trials a scan gets."""

from dataclasses import replace

from ..constants import TUNED
from ..geometry.geometry import Geometry
from ..model.pacing import Pacing
from ..options import Options
from ..solver.local.method import Local
from ..solver.method import BlockedScan, Method
from ..solver.workspace import Workspace
from .change import is_at_rest
from .likeness import slices_are_unrelated
from .long_scans import is_long, try_window
from .reduction import reduce_scan
from .search import Bench, Log
from .selection import choose_settings, least_settings, local_settings, needs_trials


def long_scan_settings(options: Options, pacing: Pacing) -> Local | None:
    """The local method, where the low-rank one need not be tried. Only a sample at rest can overturn that."""
    return (
        local_settings(options, pacing)
        if options.basis == "local" or is_long(pacing) or pacing.jumps
        else None
    )


def decide(
    geometry: Geometry,
    scan: BlockedScan,
    pacing: Pacing,
    options: Options,
    space: Workspace | None,
    bench: Bench,
) -> tuple[Method, Log]:
    """``geometry`` has a view for each part. ``space`` is for a look at the whole scan, if there is room for one."""
    reader, level = space.runner if space else bench.runner, scan.operator.rays.level
    local = local_settings(options, pacing, level)
    local = local and replace(local, upright_planes=not slices_are_unrelated(scan.data))
    if local and long_scan_settings(options, pacing):
        is_given = options.basis == "local" and None not in (options.strength, options.detector_sharpness)
        if is_given or options.effort == "draft":
            return local, []
        bench.reporter.say("Choosing settings by held-out views of a few slices and a window of time")
        local, log, changes = try_window(geometry, scan, pacing, options, local, bench, reader)
        if changes or options.basis == "local" or space is None or local.rank < TUNED.local.fewest_knots:
            return local, log
        bench.reporter.say("Looking for change in the whole scan")
        if not is_at_rest(scan, pacing, local, space):
            return local, log
        bench.reporter.say("Nothing changes beyond the noise, so all frames will be the same")
        options, local = replace(options, rank=1, motion="off"), None
    if not needs_trials(options, len(scan.clock.instants)):
        return least_settings(options), []
    bench.reporter.say("Choosing settings by the error on held-out views")
    return choose_settings(reduce_scan(geometry, scan, bench.memory, reader), options, local, bench)
