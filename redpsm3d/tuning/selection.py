"""Choosing what the options leave open, by the error on held-out views of a reduced scan."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..constants import TUNED
from ..model.pacing import Pacing
from ..options import Options
from ..priors import is_network
from ..solver.local.method import Local
from ..solver.local.schedule import pace_for
from ..solver.low_rank.method import LowRank
from ..solver.method import Method
from .motion_estimate import Fit, estimate_motion, no_motion
from .reduction import ReducedScan
from .search import Bench, Log, Search, climb
from .trials import Trials, coverings, held_out_views

SIZES = (1, 2, 3, 4, 6, 8, 11, 16, 22, 32)
STRENGTHS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
SHARPNESSES = (0.0, 0.06, 0.12)
FEWEST_VIEWS = 16  # for any to be held out


def _asked_for(options: Options) -> dict[str, Any]:
    return {
        "strength": options.strength or 1.0,
        "nonnegative": options.nonnegative != "off",
        "detector_sharpness": options.detector_sharpness or 0.0,
        "speedup": TUNED.draft.speedup if options.effort == "draft" else 1.0,
    }


def least_settings(options: Options) -> LowRank:
    """The explicit options, with the cheapest value for the rest. Of rank and temporal_dim, one implies the other."""
    size, basis = options.temporal_dim or options.rank or 1, "spline" if options.basis == "spline" else "dct"
    return LowRank(rank=options.rank or size, temporal_dim=size, basis=basis, **_asked_for(options))


def local_settings(options: Options, pacing: Pacing, level: bool = False) -> Local | None:
    """One knot a sweep unless a rank is given. None where a local basis is out of the question.

    Left to choose, it needs a network: only those share what neighbouring knots know. ``level`` is as in ``Rays``.
    """
    size = options.rank or options.temporal_dim
    free = options.basis == "auto" and not size and not options.global_only() and is_network(options.denoiser)
    if options.basis != "local" and not (
        free and (pacing.sweeps >= TUNED.local.fewest_knots or pacing.jumps)
    ):
        return None
    size = size or pacing.sweeps
    if options.detector_sharpness is None:
        options = replace(
            options, detector_sharpness=TUNED.local.level_sharpness if level else TUNED.local.sharpness
        )
    return Local(
        rank=size,
        temporal_dim=size,
        clock=pacing.local_clock(size),
        pace=pace_for(pacing.sampling / max(size, pacing.sweeps)),
        segments=pacing.views >= TUNED.resting.fewest_views * size,
        **_asked_for(options),
    )


def tunes(options: Options, name: str) -> bool:
    """Whether ``strength`` or ``detector_sharpness`` is ours to choose. Both need a prior, and our schedule."""
    is_ours = getattr(options, name) is None and options.effort != "draft"
    return is_ours and options.penalty is None and options.denoiser != "none"


def needs_trials(options: Options, instants: int) -> bool:
    sized = bool(options.rank or options.temporal_dim) or instants == 1
    moves = options.motion != "off" and instants > 1
    truncated = (
        (options.rank or 0) < (options.temporal_dim or 0)
        and options.rank is not None
        and options.init == "auto"
    )
    return (
        not sized or moves or truncated or tunes(options, "strength") or tunes(options, "detector_sharpness")
    )


def _motion_margin(carried: Method) -> float:
    """The share of the error without motion to get under. The more change the field leaves, the less it is trusted."""
    least, more = TUNED.trials.motion_margin
    return least + more / carried.rank


def _best_size(search: Search, settings: LowRank, sizes: list[int], start: int) -> LowRank:
    size = climb(
        lambda d: search.error(replace(settings, rank=d, temporal_dim=d)),
        sizes,
        start,
        0,
        TUNED.trials.worth_it,
    )
    return replace(settings, rank=size, temporal_dim=size)


def _best_sharpness(search: Search, settings: LowRank) -> LowRank:
    def error(amount: float) -> float:
        return search.error(replace(settings, detector_sharpness=amount))

    return replace(
        settings, detector_sharpness=climb(error, SHARPNESSES, 0, 0, TUNED.trials.sharper_worth_it)
    )


def _best_strength(search: Search, settings: LowRank, binned: bool) -> LowRank:
    """Binning makes a scan easier, so it can show the need for more smoothing, but not for less."""
    ladder = [strength for strength in STRENGTHS if strength >= 1 or not binned]
    usual = ladder.index(1)

    def error(
        strength: float,
    ) -> float:  # blur hedges against a model's error, and so flatters a prediction
        return (
            search.error(replace(settings, strength=strength), True)
            * max(strength, 1) ** TUNED.trials.blur_handicap
        )

    best = climb(error, ladder, usual, usual, TUNED.trials.worth_it)
    return replace(settings, strength=best)


def _with_headroom(settings: LowRank, factor: float, most: int) -> LowRank:
    """A network and all the views support more functions than a trial does, and much binning hides fine change.

    Spare functions cost little quality, as quick change is damped; missing ones cost much.
    """
    size = settings.rank + min(settings.rank, TUNED.trials.spare_rank)
    size = round(size * min(factor**0.5, 1.25)) if settings.rank > 1 else 1
    size = min(max(size, TUNED.trials.unseen_rank * (factor > TUNED.trials.blind_binning)), most)
    return replace(settings, rank=size, temporal_dim=size)


def _better_basis(search: Search, settings: LowRank, local: Local) -> Method:
    """The trial that wins. No basis may lose by a hurried schedule, or by functions that it has no views for."""
    local = replace(local, trial_speedup=1)
    if search.error(settings, True) <= search.error(local, True):
        return settings
    size = max(round(TUNED.trials.fair_rank * settings.rank), 1)
    unhurried = replace(settings, rank=size, temporal_dim=size, trial_speedup=1)
    return unhurried if search.error(unhurried, True) <= search.error(local, True) else local


def choose_settings(
    sample: ReducedScan, options: Options, local: Local | None, bench: Bench
) -> tuple[Method, Log]:
    """Settle the low-rank method, or take the ``local`` one if it does better. Return the trials too."""
    runner, device, reporter, settings = bench.runner, bench.device, bench.reporter, least_settings(options)
    views, instants, passes = len(sample.times) // sample.parts, len(sample.clock.instants), coverings(sample)
    sizes = [size for size in SIZES if size <= min(instants, max(1.5 * passes, 1))]
    judged, sized = views >= FEWEST_VIEWS, bool(options.rank or options.temporal_dim)
    small = sample.for_trials()
    trials = Trials(
        small,
        held_out_views(small) if judged else np.zeros(views, bool),
        options,
        runner,
        device,
        gpus=bench.gpus,
    )
    search, forced = Search(trials, reporter), options.motion == "on" and instants > 1
    if tunes(options, "detector_sharpness") and small is not sample and not trials.planar:
        settings = replace(settings, detector_sharpness=SHARPNESSES[1])

    def estimated(scan: ReducedScan, start: Fit, refine: bool) -> Fit:
        reporter.say("  refining the motion on all views" if refine else "  estimating the motion")
        return estimate_motion(scan, trials.level, start, settings.nonnegative, runner, device, refine)

    if not judged and not sized:
        settings = replace(settings, rank=sizes[len(sizes) // 2], temporal_dim=sizes[len(sizes) // 2])
    elif not sized and not forced and len(sizes) > 1:
        usual = sum(size <= np.sqrt(views) / 3.5 for size in sizes[1:])
        settings = min(settings, _best_size(search, settings, sizes, usual), key=search.error)

    changes = instants > 1 and passes > 1 and (sized or settings.rank > 1)
    if forced or (options.motion == "auto" and judged and changes):
        functions = min(int(np.clip(np.sqrt(views) / 3, 2, 6)), instants - 1)
        image = trials.static.read() / np.float32(trials.level)
        fit = estimated(trials.fitted, no_motion(image, functions, trials.planar), refine=False)
        carried = replace(settings, motion=fit.motion)
        if judged and not sized:  # a field that is worth its cost leaves far less for the basis volumes to do
            carried = _best_size(search, carried, [d for d in sizes if forced or 2 * d <= settings.rank], 0)
        if forced or search.error(carried) < _motion_margin(carried) * search.error(settings):
            settings = carried

    if judged:
        if tunes(options, "detector_sharpness") and sample.factor == 1:  # binning changes the detector
            fine = (
                search
                if small is sample
                else replace(search, trials=Trials(sample, held_out_views(sample), options, runner, device))
            )
            settings = _best_sharpness(fine, settings)
        if final := tunes(options, "strength") and small.factor <= TUNED.trials.blind_binning:
            settings = _best_strength(search, settings, small.factor > 1)
        if not sized:  # last, which keeps the other trials cheap
            settings = _with_headroom(
                settings, small.factor, min(max(sizes[-1], passes), instants, SIZES[-1])
            )
        best: Method = settings
        if local is not None and small.factor <= TUNED.trials.fair_binning:
            best, final = _better_basis(search, settings, local), True
        search.entry(best, final)["chosen"] = True
        if isinstance(best, Local):
            return best, list(search.log.values())
    if settings.rank < settings.temporal_dim and options.init == "auto":
        settings = replace(settings, temporal=trials.leading_functions(settings))
    if settings.motion is not None and (judged or small is not sample):
        settings = replace(settings, motion=estimated(sample, fit, refine=True).motion)
    return settings, list(search.log.values())
