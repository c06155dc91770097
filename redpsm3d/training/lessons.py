"""What the pair of networks is given in one made-up movie, with the noise that it should have found."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from redpsm3d_kernels.patch_shape import PATCH
from redpsm3d_kernels.protocol import Floats

from ..constants import TUNED
from ..job.survey import row_noise
from ..model.pacing import Pacing
from ..model.temporal import Clock
from ..options import Options
from ..priors import Block, Step
from ..priors.patch import PatchDenoiser
from ..priors.through_time import PAIR_LEVEL, SpaceTime
from ..priors.weights import Pair, Weights
from ..runtime.scheduling import local_threads
from ..scans.scan import Scan
from ..solver.admm import admm_step
from ..solver.local.method import Local
from ..solver.workspace import Workspace
from ..tuning.reduction import ReducedScan
from ..tuning.trials import blocked
from .movies import KNOTS

_KEPT = 2000  # patches from each call
_NOISE_LEVELS = (0.012, 0.4)  # of the range
_GOOD_ENOUGH = 0.03  # a squared error in units of σ². Above it, a decibel counts alike in every movie


def fitted_by_hats(truth: Floats) -> Floats:
    """Near the best fit of hats to the truth. Interpolating the means over each knot's cell would blur twice."""
    padded = np.pad(truth, [(1, 1), (0, 0), (0, 0), (0, 0)], mode="edge")
    around = np.stack([padded[:-2], truth, padded[2:]])
    return np.asarray((truth - (around.sum(0) - 3 * truth) / 6).clip(around.min(0), around.max(0)))


class Recorder(PatchDenoiser):
    """Keeps random patches of its inputs and of their true noise, in units of σ, each with a weight."""

    def __init__(self, weights: Weights, truths: list[Floats], random: np.random.Generator) -> None:
        super().__init__(weights)
        self.truths, self.random, self.error = truths, random, 0.0
        self.patches, self.importance = list[Floats](), list[Floats]()

    def __call__(self, block: Block, step: Step) -> Floats:
        denoised, truth = super().__call__(block, step), self.truths[step.iteration % 2]
        planes = np.stack([block.frames - truth, block.frames, *block.guides], 1)[:, :, 0] / np.float32(
            step.sigma
        )
        windows = sliding_window_view(
            np.pad(planes, [(0, 0), (0, 0), (3, 3), (3, 3)], "symmetric"), (PATCH, PATCH), (2, 3)
        )
        plane, row, column = (self.random.integers(windows.shape[axis], size=_KEPT) for axis in (0, 2, 3))
        patches, self.error = windows[plane, :, row, column], float(np.mean((denoised - truth) ** 2))
        power = patches[:, 1].var((1, 2)) + (patches[:, 2:] ** 2).sum(1).mean((1, 2))
        patches = patches[power > TUNED.sparing.flat[0] ** 2]
        self.patches.append(patches)
        self.importance.append(
            np.full(len(patches), 1 / (self.error / step.sigma**2 + _GOOD_ENOUGH), np.float32)
        )
        return denoised

    @property
    def lesson(self) -> tuple[Floats, Floats]:
        return np.concatenate(self.patches), np.concatenate(self.importance)


def _recorders(pair: Pair, truth: Floats, random: np.random.Generator) -> tuple[Recorder, Recorder]:
    lines = [truth.swapaxes(axis, 3).swapaxes(0, 2) for axis in (2, 3)]
    return Recorder(pair[0], lines, random), Recorder(pair[1], [truth, truth], random)


def in_white_noise(truth: Floats, pair: Pair, seed: int) -> tuple[Recorder, Recorder]:
    random, truth = np.random.default_rng(seed), fitted_by_hats(truth)
    recorders, shape = _recorders(pair, truth, random), (1, truth.shape[2], truth.shape[3])
    sigma = float(np.exp(random.uniform(*np.log(_NOISE_LEVELS))))
    noisy = (truth + sigma * random.normal(size=truth.shape)).astype(np.float32)
    step = Step(sigma, int(random.integers(2)), seed, shape, False, KNOTS)
    SpaceTime(*recorders, PAIR_LEVEL)(
        Block(noisy, (0, 0, 0), (slice(0, 1), slice(0, shape[1]), slice(0, shape[2]))), step
    )
    return recorders


def surveyed(scan: Scan, knots: int) -> ReducedScan:
    views = np.asarray(scan.projections)
    noise = float(np.sqrt(np.mean(row_noise(views) ** 2)))
    return ReducedScan(scan.geometry, views, scan.times, Clock.by_steps(scan.times), knots, 1, noise)


def in_the_solver(truth: Floats, scan: Scan, pair: Pair, seed: int) -> tuple[Recorder, Recorder]:
    """Runs vary as users' do: in length, speedup, clamping and strength."""
    random = np.random.default_rng(seed)
    recorders, sample = _recorders(pair, fitted_by_hats(truth), random), surveyed(scan, KNOTS)
    clock = Pacing.of(scan.geometry, scan.times).local_clock(KNOTS)
    strength, clamped = float(np.exp(random.normal(0, 0.4))), random.random() < 0.85
    method = Local(rank=KNOTS, temporal_dim=KNOTS, strength=strength, nonnegative=clamped, clock=clock)
    iterations, speedup = [(12, 1), (6, 2), (24, 1)][random.choice(3, p=(0.7, 0.15, 0.15))]
    with local_threads(1) as runner:
        whole_scan = blocked(sample, space := Workspace(runner), "cpu")
        operator = replace(whole_scan.operator, tiles=replace(whole_scan.operator.tiles, box=truth.shape[1:]))
        problem, state = method.start(Options(seed=seed), replace(whole_scan, operator=operator), space)
        assert problem.prior is not None
        prior = replace(problem.prior, denoiser=SpaceTime(*recorders, PAIR_LEVEL))
        problem = replace(problem, prior=prior, schedule=replace(problem.schedule, speedup=speedup))
        for _ in range(iterations):
            state, _ = admm_step(state, problem, space)
    return recorders
