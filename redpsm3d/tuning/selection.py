"""Choosing what the options leave open, by the error on held-out views of a reduced scan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..options import Options
from ..priors import is_network
from ..runtime.progress import Reporter
from ..runtime.scheduling import Runner
from ..solver.settings import Settings
from .motion_estimate import Fit, estimate_motion, no_motion
from .reduction import ReducedScan
from .trials import Trials, coverings, held_out_views

SIZES = (1, 2, 3, 4, 6, 8, 11, 16, 22, 32)
STRENGTHS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
SHARPNESSES = (0.0, 0.06, 0.12)
_SHARPER_WORTH_IT = 0.97
_BLUR_HANDICAP = 0.06  # twice the strength must lower the error by 4%
_FEWEST_VIEWS = 16
_WORTH_IT = 0.995  # of the error: what a costlier or less usual setting has to reach
_MOST_SPARE = 5  # functions beyond the trials' best
_HIDES_CHANGE, _UNSEEN_RANK = 4.0, 3  # trials that are binned more than this get at least that rank


def least_settings(options: Options) -> Settings:
    """The explicit options, with the cheapest value for the rest. Of rank and temporal_dim, one implies the other."""
    size = options.temporal_dim or options.rank or 1
    return Settings(
        options.rank or size,
        size,
        options.strength or 1.0,
        options.nonnegative != "off",
        options.detector_sharpness or 0.0,
    )


def _tunes(options: Options, name: str) -> bool:
    """Whether ``strength`` or ``detector_sharpness`` is ours to choose. Both need a prior, and our schedule."""
    return getattr(options, name) is None and options.penalty is None and options.denoiser != "none"


def needs_trials(options: Options, instants: int) -> bool:
    sized = bool(options.rank or options.temporal_dim) or instants == 1
    moves = options.motion != "off" and instants > 1
    truncated = (
        (options.rank or 0) < (options.temporal_dim or 0)
        and options.rank is not None
        and options.init == "auto"
    )
    return (
        not sized
        or moves
        or truncated
        or _tunes(options, "strength")
        or _tunes(options, "detector_sharpness")
    )


def _motion_margin(carried: Settings) -> float:
    """The share of the error without motion to get under. The more change the field leaves, the less it is trusted."""
    return 0.93 + 0.065 / carried.rank


def _climb(
    error: Callable[[Any], float], ladder: Sequence[Any], start: int, cheapest: int, margin: float = _WORTH_IT
) -> Any:
    """Walk from ``ladder[start]`` to a local minimum. A step away from ``ladder[cheapest]`` must be worth it."""
    at = start
    for step in (1, -1):
        while 0 <= at + step < len(ladder):
            away = abs(at + step - cheapest) > abs(at - cheapest)
            if error(ladder[at + step]) >= error(ladder[at]) * (margin if away else 1 / margin):
                break
            at += step
        if at != start:
            break
    return ladder[at]


@dataclass
class _Search:
    trials: Trials
    reporter: Reporter
    log: dict[tuple[Any, ...], dict[str, Any]] = field(default_factory=dict)

    def entry(self, settings: Settings, final: bool) -> dict[str, Any]:
        """Total variation stands in for a network, except in ``final`` trials."""
        spec = self.trials.options.denoiser
        stand_in = not final and (is_network(spec) or callable(spec))
        binning = self.trials.fitted.factor
        key = (
            settings.rank,
            settings.strength,
            settings.detector_sharpness,
            not settings.motion,
            stand_in,
            binning,
        )
        if key not in self.log:
            error = self.trials.error(settings, "tv" if stand_in else spec)
            motion = "on" if settings.motion else "off"
            self.log[key] = {
                "rank": settings.rank,
                "temporal_dim": settings.temporal_dim,
                "strength": settings.strength,
                "detector_sharpness": settings.detector_sharpness,
                "binning": binning,
                "motion": motion,
                "stand_in": stand_in,
                "held_out_error": error,
                "chosen": False,
            }
            self.reporter.say(
                f"  rank {settings.rank:2}, strength {settings.strength:<4g}, "
                f"detector_sharpness {settings.detector_sharpness:<4g}, motion {motion:3}: {error:.2%}"
                + " (with TV)" * stand_in
                + f" (binned {binning:.1f}×)" * (binning > 1)
            )
        return self.log[key]

    def error(self, settings: Settings, final: bool = False) -> float:
        return float(self.entry(settings, final)["held_out_error"])

    def best_size(self, settings: Settings, sizes: list[int], start: int) -> Settings:
        size = _climb(lambda d: self.error(replace(settings, rank=d, temporal_dim=d)), sizes, start, 0)
        return replace(settings, rank=size, temporal_dim=size)

    def best_sharpness(self, settings: Settings) -> Settings:
        def error(amount: float) -> float:
            return self.error(replace(settings, detector_sharpness=amount))

        return replace(settings, detector_sharpness=_climb(error, SHARPNESSES, 0, 0, _SHARPER_WORTH_IT))

    def best_strength(self, settings: Settings, binned: bool) -> Settings:
        """Binning makes a scan easier, so it can show the need for more smoothing, but not for less."""
        ladder = [strength for strength in STRENGTHS if strength >= 1 or not binned]
        usual = ladder.index(1)

        def error(
            strength: float,
        ) -> float:  # blur hedges against a model's error, and so flatters a prediction
            return self.error(replace(settings, strength=strength), True) * max(strength, 1) ** _BLUR_HANDICAP

        best = _climb(error, ladder, usual, usual)
        return replace(settings, strength=best)


def _with_headroom(settings: Settings, factor: float, most: int) -> Settings:
    """A network and all the views support more functions than a trial does, and much binning hides fine change.

    Spare functions cost little quality, as quick change is damped; missing ones cost much.
    """
    size = settings.rank + min(settings.rank, _MOST_SPARE)
    size = round(size * min(factor**0.5, 1.25)) if settings.rank > 1 else 1
    size = min(max(size, _UNSEEN_RANK * (factor > _HIDES_CHANGE)), most)
    return replace(settings, rank=size, temporal_dim=size)


def choose_settings(
    sample: ReducedScan, options: Options, settings: Settings, runner: Runner, device: str, reporter: Reporter
) -> tuple[Settings, list[dict[str, Any]]]:
    """Fill in ``settings``. Return them with the trials that were made."""
    views, instants, passes = len(sample.times) // sample.parts, len(sample.clock.instants), coverings(sample)
    sizes = [size for size in SIZES if size <= min(instants, max(1.5 * passes, 1))]
    judged, sized = views >= _FEWEST_VIEWS, bool(options.rank or options.temporal_dim)
    small = sample.for_trials()
    trials = Trials(
        small, held_out_views(small) if judged else np.zeros(views, bool), options, runner, device
    )
    search, forced = _Search(trials, reporter), options.motion == "on" and instants > 1
    if _tunes(options, "detector_sharpness") and small is not sample and not trials.planar:
        settings = replace(settings, detector_sharpness=SHARPNESSES[1])

    def estimated(scan: ReducedScan, start: Fit, refine: bool) -> Fit:
        reporter.say("  refining the motion on all views" if refine else "  estimating the motion")
        return estimate_motion(scan, trials.level, start, settings.nonnegative, runner, device, refine)

    if not judged and not sized:
        settings = replace(settings, rank=sizes[len(sizes) // 2], temporal_dim=sizes[len(sizes) // 2])
    elif not sized and not forced and len(sizes) > 1:
        usual = sum(size <= np.sqrt(views) / 3.5 for size in sizes[1:])
        settings = min(settings, search.best_size(settings, sizes, usual), key=search.error)

    changes = instants > 1 and passes > 1 and (sized or settings.rank > 1)
    if forced or (options.motion == "auto" and judged and changes):
        functions = min(int(np.clip(np.sqrt(views) / 3, 2, 6)), instants - 1)
        image = trials.static.read() / np.float32(trials.level)
        fit = estimated(trials.fitted, no_motion(image, functions, trials.planar), refine=False)
        carried = replace(settings, motion=fit.motion)
        if judged and not sized:  # a field that is worth its cost leaves far less for the basis volumes to do
            carried = search.best_size(carried, [d for d in sizes if forced or 2 * d <= settings.rank], 0)
        if forced or search.error(carried) < _motion_margin(carried) * search.error(settings):
            settings = carried

    if judged:
        if _tunes(options, "detector_sharpness") and sample.factor == 1:  # binning changes the detector
            fine = (
                search
                if small is sample
                else replace(search, trials=Trials(sample, held_out_views(sample), options, runner, device))
            )
            settings = fine.best_sharpness(settings)
        if final := _tunes(options, "strength"):
            settings = search.best_strength(settings, small.factor > 1)
        if not sized:  # last, which keeps the other trials cheap
            settings = _with_headroom(
                settings, small.factor, min(max(sizes[-1], passes), instants, SIZES[-1])
            )
        search.entry(settings, final)["chosen"] = True
    if settings.rank < settings.temporal_dim and options.init == "auto":
        settings = replace(settings, temporal=trials.leading_functions(settings))
    if settings.motion is not None and (judged or small is not sample):
        settings = replace(settings, motion=estimated(sample, fit, refine=True).motion)
    return settings, list(search.log.values())
