"""The local method's steps: one filtered step towards the data, and the denoisers on windows of time."""

from dataclasses import dataclass, replace

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ...constants import TUNED
from ...projector.operator import Operator
from ...projector.projection import quickest
from ..generation import Generation
from ..problem import Cells, Fit, Problem, State
from ..sums import Sum
from ..workspace import Workspace
from .filtered_step import FilteredStep
from .following import MOTION_MASK, UNBIASED_STEPS, traced
from .model import LocalModel
from .paths import Lattice, Paths
from .schedule import LocalSchedule
from .window_denoising import WindowDenoiser


@dataclass(frozen=True, kw_only=True)
class LocalProblem(Problem):
    model: LocalModel
    schedule: LocalSchedule
    segments: bool
    follows: bool
    """See ``Local`` for both."""

    @property
    def _lattice(self) -> Lattice:
        assert self.prior is not None
        (knots, *shape), (window, *_) = self.operator.layout(self.model.channels)
        return Lattice(tuple(shape), self.prior.upright_planes, knots=knots, window=window)

    def prepared(self, state: State, out: Generation) -> State:
        """Paths are traced once, a third of the way through, and then handed on."""
        if paths := state.arrays.get("paths"):
            out.space.write(paths, out.array("paths", self._lattice.layout))
        schedule = self.schedule
        error = float(TUNED.following.frame_error * schedule.at(0).sigma)
        is_due = self.follows and state.iteration == int(schedule.iterations / schedule.speedup / 3)
        if not (is_due and self.prior and error >= np.finfo(np.float32).tiny):
            return state
        return traced(
            FilteredStep(self.operator, self.model.density),
            self.data,
            self._lattice,
            state,
            error,
            self.model.jumps,
            out,
        )

    def data_step(self, state: State, out: Generation) -> Fit:
        """From Λ = 0 this is FBP. Frames at the knots barely share views, so one filtered step nearly solves it."""
        now = self.schedule.at(state.iteration)
        relaxation = max(now.relaxation) * (self.prior is not None)
        filtered = FilteredStep(self.operator, self.model.density, now.penalty / 2, relaxation=relaxation)
        step, misfit = filtered.towards(self.data, state.target, out.scratch)
        if not self.answer_is_denoised:
            out.space.write(
                state.target + step, out.array("spatial", self.operator.task_layout(self.model.channels))
            )
        return Fit(state.target + step, state.temporal, misfit)

    def denoiser(self, state: State) -> WindowDenoiser:
        assert self.prior is not None
        paths = Paths(self._lattice, state.arrays["paths"]) if "paths" in state.arrays else None
        return WindowDenoiser(
            self.prior, self.model.parts, self.segments, state.arrays.get(MOTION_MASK), paths
        )

    def keep_cells(self, state: State, cells: list[Cells], out: Generation) -> None:
        if cells and state.iteration:  # in FBP, much that rests seems to change
            mask = np.ones(self._lattice.cells.counts)
            for place, values in cells:
                mask[place] = values
            out.write_table(MOTION_MASK, mask)

    def final_misfit(self, state: State, misfit: Doubles, space: Workspace) -> Doubles:
        """A filtered step knows only the misfit before it."""
        return self.data.misfit_by_view(self.operator, Sum.of(state.arrays["spatial"]), space)

    def for_trial(self, speedup: float, resident: bool) -> "LocalProblem":
        schedule = replace(self.schedule, speedup=speedup, light_iterations=True)
        return replace(self, operator=quickest(self.operator, resident), extendable=False, schedule=schedule)

    def passes(self, iterations: int, traces: bool) -> tuple[Operator, float, float]:
        return self.operator, 2.0 * (iterations + UNBIASED_STEPS * traces), 1.0
