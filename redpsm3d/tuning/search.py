"""Walking along a ladder of settings, one trial a rung."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..priors import is_network
from ..runtime.progress import Reporter
from ..runtime.scheduling import Runner
from ..solver.method import Method
from .trials import Trials

Log = list[dict[str, Any]]


@dataclass(frozen=True)
class Bench:
    """Where trials run: in this process, on a sample in memory."""

    runner: Runner
    device: str
    reporter: Reporter
    memory: int
    """Bytes."""
    gpus: Runner | None = None
    """If a network's trials can keep their arrays on one."""


def climb(
    error: Callable[[Any], float], ladder: Sequence[Any], start: int, cheapest: int, margin: float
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


def was_passed_over(log: Log) -> bool:
    """Whether a trial that differs from the chosen one only in strength had a lower error."""
    same = ("basis", "rank", "noise", "detector_sharpness", "motion", "stand_in", "binning")
    return any(
        all(other[name] == chosen[name] for name in same)
        and other["held_out_error"] < chosen["held_out_error"]
        for chosen in log
        if chosen["chosen"]
        for other in log
    )


@dataclass
class Search:
    """Runs each trial once, and keeps a log of them."""

    trials: Trials
    reporter: Reporter
    log: dict[tuple[Any, ...], dict[str, Any]] = field(default_factory=dict)

    def entry(self, settings: Method, final: bool, error: float | None = None) -> dict[str, Any]:
        """Total variation stands in for a network, except in ``final`` trials. ``error`` may be known."""
        spec = self.trials.options.denoiser
        stand_in = not final and (is_network(spec) or callable(spec))
        binning = self.trials.fitted.factor
        key = (
            settings.basis,
            settings.rank,
            settings.noise,
            settings.strength,
            settings.detector_sharpness,
            not settings.motion,
            settings.trial_speedup,
            stand_in,
            binning,
        )
        if key not in self.log:
            error = self.trials.error(settings, "tv" if stand_in else spec) if error is None else error
            motion = "on" if settings.motion else "off"
            self.log[key] = {
                "basis": settings.basis,
                "rank": settings.rank,
                "temporal_dim": settings.temporal_dim,
                "strength": settings.strength,
                "detector_sharpness": settings.detector_sharpness,
                "noise": settings.noise,
                "binning": binning,
                "motion": motion,
                "stand_in": stand_in,
                "held_out_error": error,
                "chosen": False,
            }
            self.reporter.say(
                f"  {settings.basis:6} rank {settings.rank:2}, strength {settings.strength:<4g}, "
                f"detector_sharpness {settings.detector_sharpness:<4g}, motion {motion:3}: {error:.3%}"
                + f" (noise {settings.noise})" * bool(settings.noise)
                + " (with TV)" * stand_in
                + f" (binned {binning:.1f}×)" * (binning > 1)
            )
        return self.log[key]

    def error(self, settings: Method, final: bool = False) -> float:
        return float(self.entry(settings, final)["held_out_error"])
