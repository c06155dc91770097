"""Spreading the functions of time over a scan by what its views can tell apart, not by the wall clock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from redpsm3d_kernels.protocol import Doubles

from ..geometry.geometry import Geometry
from ..geometry.rays import central_rays, usual_centre
from .temporal import Clock

_OFF_CENTRE = 0.25  # of the detector's width: beyond this, the outer voxels are seen once a turn
_NEIGHBOURS = 4  # steps on each side, whose median is the local pace
_PAUSE_STEPS, _PAUSE_SWEEPS = 4, 0.25  # a pause lasts longer than both
_LONGEST_PAUSE = 1 / 32  # of a global basis
_LEAST_RUN = 0.75  # sweeps between pauses that earn a knot


def fewest_views(geometry: Geometry) -> int:
    """For one knot, however far the scan turns from view to view."""
    return max(round(2 * math.sqrt(max(geometry.volume_shape[1:]))), 8)


def sweep_angle(geometry: Geometry) -> float:
    axis = usual_centre(geometry)[1]
    return float(np.pi * (1 + (abs(axis / geometry.detector_shape[1] - 0.5) > _OFF_CENTRE)))


def _running_median(values: Doubles) -> Doubles:
    padded = np.pad(values, _NEIGHBOURS, mode="reflect" if len(values) > 1 else "edge")
    return np.median(sliding_window_view(padded, 2 * _NEIGHBOURS + 1), axis=1)


def _turned(geometry: Geometry, times: Doubles) -> Doubles:
    """In radians, from each view to the next in time. The last repeats the one before."""
    beams = central_rays(geometry)[np.argsort(times, kind="stable")]
    steps = 2 * np.arcsin((np.linalg.norm(np.diff(beams, axis=0), axis=1) / 2).clip(0, 1))
    return np.append(steps, steps[-1] if len(steps) else 0)


@dataclass(frozen=True, eq=False)
class Pacing:
    """A sweep sees every voxel from all sides: half a turn, or a whole one if the axis is far off centre."""

    instants: Doubles
    progress: Doubles
    """The share of a sweep that each instant's views make, up to 1."""
    turns: Doubles
    """The rotation that they make."""
    sampling: float
    """Views in the whole scan, over voxels across."""
    views: int
    jumps: Sequence[float] = ()
    """The first instant after each jump of the sample. They count as pauses."""

    @classmethod
    def of(cls, geometry: Geometry, times: Doubles, jumps: Sequence[float] = ()) -> "Pacing":
        instants, counts = np.unique(times, return_counts=True)
        sweep = sweep_angle(geometry)
        turned, starts = _turned(geometry, times), np.cumsum(counts) - counts
        # A jump, as back to the first angle or over dropped frames, shows no more than a step does.
        turned = np.minimum(turned, _PAUSE_STEPS * _running_median(turned) + (turned.mean() or 1) * 1e-3)
        progress = np.add.reduceat(np.minimum(turned / sweep, 1 / fewest_views(geometry)), starts)
        return cls(
            instants,
            progress.clip(1e-9, 1),
            np.add.reduceat(turned, starts) / (2 * np.pi),
            len(times) / float(np.mean(geometry.volume_shape[1:])),
            len(times),
            jumps,
        )

    @cached_property
    def _pace(self) -> Doubles:
        """The time that a sweep takes, around each step between instants."""
        return _running_median(2 * np.diff(self.instants) / (self.progress[1:] + self.progress[:-1]))

    @cached_property
    def _runs(self) -> list[slice]:
        """The instants between pauses. Too short a run joins the next."""
        steps, cuts = np.diff(self.instants), [0]
        if len(steps):
            done = np.append(0, np.cumsum(self.progress))
            least = np.maximum(_PAUSE_STEPS * _running_median(steps), _PAUSE_SWEEPS * self._pace)
            jumped = np.diff(np.searchsorted(self.jumps, self.instants, "right")) > 0
            for after in np.flatnonzero((steps > least) | jumped) + 1:
                if min(done[after] - done[cuts[-1]], done[-1] - done[after]) >= _LEAST_RUN:
                    cuts.append(int(after))
        return [slice(*ends) for ends in zip(cuts, [*cuts[1:], len(self.instants)], strict=True)]

    @property
    def starts(self) -> Doubles:
        """The first instant of each run but the first."""
        return self.instants[[run.start for run in self._runs[1:]]]

    def _sweeps_in(self, run: slice) -> int:
        return max(round(float(self.progress[run].sum())), 1)

    @cached_property
    def sweeps(self) -> int:
        """The number of knots that the scan supports."""
        return sum(map(self._sweeps_in, self._runs))

    def local_clock(self, knots: int) -> Clock:
        """Each knot gets an equal share of its run's rotation, and none lies in a pause."""
        runs = self._runs if knots >= len(self._runs) else [slice(None)]
        shares = np.array([self._sweeps_in(run) for run in runs])
        spare = np.cumsum(shares * (knots / shares.sum()) - 1).round().astype(int)
        counts = 1 + np.diff(np.maximum.accumulate(spare.clip(0, knots - len(runs))), prepend=0)
        places = []
        for run, count, first in zip(runs, counts, np.cumsum(counts) - counts, strict=True):
            progress = self.progress[run]
            middles = (np.cumsum(progress) - progress / 2) * (count / progress.sum())
            places.append(first + middles.clip(0.5, count - 0.5))
        return Clock(self.instants, np.concatenate(places) / knots)

    def global_clock(self) -> Clock:
        """The wall clock, but a stretch that is taken over twice as slowly or quickly as usual counts by its views."""
        steps = np.diff(self.instants)
        if len(steps) < 2 or np.ptp(steps) <= 1e-6 * steps.mean():
            return Clock.by_steps(self.instants)
        slowness = _running_median(steps) / np.median(steps)
        steps = steps / np.where(abs(np.log2(slowness)) > 1, slowness, 1)
        longest = np.median(steps) * max(_PAUSE_STEPS, _LONGEST_PAUSE * len(steps))
        return Clock.by_steps(self.instants, np.minimum(steps, longest))

    def resolution(self, clock: Clock, functions: int) -> tuple[float, float]:
        """The usual share of one function of time: in turns, and in the scan's unit of time."""
        if functions == 1:
            return float(self.turns.sum()), float(np.ptp(self.instants))
        middles = (np.arange(functions) + 0.5) / functions
        phases, firsts = np.unique(clock.phase(self.instants), return_index=True)  # a run's ends share one
        lasts = np.append(firsts[1:], len(self.instants)) - 1
        turns, time = (
            float(np.median(np.diff(np.interp(middles, phases, (values[firsts] + values[lasts]) / 2))))
            for values in (np.cumsum(self.turns) - self.turns / 2, self.instants)
        )
        return turns, time
