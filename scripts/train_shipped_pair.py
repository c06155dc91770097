"""Train the pair of networks that a local basis uses.

Each round runs the pair as it is on some made-up movies, keeps patches of what each network was given, and trains
both towards the truth. Most movies just get white noise. In the later rounds a fifth are scanned and reconstructed,
so that the networks also meet the solver's own errors. Trained on those alone, they learn to trust their last answer,
noise and all. VOLUMES is the folder that train_shipped_weights.py takes. The same CPU and libraries give the same
weights.

    python scripts/train_shipped_pair.py VOLUMES OUTPUT_FOLDER
"""

import argparse
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import tifffile
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch.nn import functional
from train_shipped_weights import CREDIT, VOLUMES
from training_movies import KNOTS, Studio

from redpsm3d.job.survey import row_noise
from redpsm3d.model.pacing import Pacing
from redpsm3d.model.temporal import Clock
from redpsm3d.options import Options
from redpsm3d.priors import Block, Step
from redpsm3d.priors.learned import FLAT
from redpsm3d.priors.network import DnCNN
from redpsm3d.priors.patch import PatchDenoiser
from redpsm3d.priors.through_time import PAIR_LEVEL, SpaceTime
from redpsm3d.priors.training.fit import Optimiser, random_weights
from redpsm3d.priors.weights import SHIPPED, SHIPPED_PAIR, Weights, read_weights
from redpsm3d.runtime.scheduling import local_threads
from redpsm3d.solver.admm import admm_step
from redpsm3d.solver.local.method import Local
from redpsm3d.solver.workspace import Workspace
from redpsm3d.storage.tiling import whole
from redpsm3d.tuning.reduction import ReducedScan
from redpsm3d.tuning.trials import blocked

ROUNDS, STEPS, MOVIES = 100, 400, 400
NOISY, SCANNED = 16, 3  # movies in a round, and how many of them are scanned instead
FIRST_SCANNED = 65  # round
BATCH, KEPT, REMEMBERED = 256, 2000, 96  # patches in a step and from a call; movies
LEARNING_RATE = 0.004
NOISE_LEVELS = (0.012, 0.4)  # of the range
GOOD_ENOUGH = 0.03  # a squared error in units of σ². Above it, a decibel counts alike in every movie

# Winograd's F(4, 3) on the 4×4 cells of a patch, as in the CPU's kernel: it makes a step a third quicker.
TO_TILE, FROM_FILTER, FROM_TILE = (
    torch.tensor(np.kron(matrix, matrix), dtype=torch.float32)
    for matrix in (
        [[0, -5, 0, 1], [-4, -4, 1, 1], [4, -4, -1, 1], [-2, -1, 2, 1], [2, -1, -2, 1], [4, 0, -5, 0]],
        np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24,
        [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]],
    )
)


def noise_in(network, inputs):
    """``network`` on ``(patch, noisy plane and guides, 8, 8)``."""
    inputs, count = (
        torch.cat([inputs[:, :1] - inputs[:, :1].mean((2, 3), keepdim=True), inputs[:, 1:]], 1),
        len(inputs),
    )
    cells = functional.pixel_unshuffle(inputs, 2).permute(2, 3, 0, 1).reshape(16, count, -1)
    for layer, (weight, bias) in enumerate(network.filters()):
        tile = (TO_TILE @ (cells.relu() if layer else cells).flatten(1)).view(36, count, -1)
        filters = (FROM_FILTER @ weight.permute(2, 3, 1, 0).reshape(9, -1)).view(36, weight.shape[1], -1)
        cells = (FROM_TILE @ torch.bmm(tile, filters).flatten(1)).view(16, count, -1) + bias
    return functional.pixel_shuffle(cells.view(4, 4, count, 4).permute(2, 3, 0, 1), 2)[:, 0]


def target(truth):
    """Near the best fit of hats to the truth. Interpolating the means over each knot's cell would blur twice."""
    padded = np.pad(truth, [(1, 1), (0, 0), (0, 0), (0, 0)], mode="edge")
    around = np.stack([padded[:-2], truth, padded[2:]])
    return (truth - (around.sum(0) - 3 * truth) / 6).clip(around.min(0), around.max(0))


class Recorder(PatchDenoiser):
    """Keeps random patches of its inputs and of their true noise, in units of σ, each with a weight."""

    def __init__(self, weights, truths, random):
        super().__init__(weights)
        self.truths, self.random, self.patches, self.importance = truths, random, [], []

    def __call__(self, block, step):
        denoised, truth = super().__call__(block, step), self.truths[step.iteration % 2]
        planes = np.stack([block.frames - truth, block.frames, *block.guides], 1)[:, :, 0] / np.float32(
            step.sigma
        )
        windows = sliding_window_view(
            np.pad(planes, [(0, 0), (0, 0), (3, 3), (3, 3)], "symmetric"), (8, 8), (2, 3)
        )
        plane, row, column = (self.random.integers(windows.shape[axis], size=KEPT) for axis in (0, 2, 3))
        patches = windows[plane, :, row, column]
        self.patches.append(
            patches[patches[:, 1].var((1, 2)) + (patches[:, 2:] ** 2).sum(1).mean((1, 2)) > FLAT**2]
        )
        self.error = np.mean((denoised - truth) ** 2)
        self.importance.append(
            np.full(len(self.patches[-1]), 1 / (self.error / step.sigma**2 + GOOD_ENOUGH), "f4")
        )
        return denoised


def recording(pair, truth, random):
    lines = [truth.swapaxes(axis, 3).swapaxes(0, 2) for axis in (2, 3)]
    return SpaceTime(Recorder(pair[0], lines, random), Recorder(pair[1], [truth, truth], random), PAIR_LEVEL)


def denoise(movie, pair, seed):
    random, truth = np.random.default_rng(seed), target(movie.truth)
    denoiser, shape = recording(pair, truth, random), truth.shape[1:]
    sigma = float(np.exp(random.uniform(*np.log(NOISE_LEVELS))))
    noisy = (truth + sigma * random.normal(size=truth.shape)).astype(np.float32)
    denoiser(
        Block(noisy, (0, 0, 0), whole(shape)), Step(sigma, int(random.integers(2)), seed, shape, False, KNOTS)
    )
    return denoiser


def reconstruct(movie, pair, seed):
    """Runs vary as users' do: in length, speedup, clamping and strength."""
    random, scan, truth = np.random.default_rng(seed), movie.scan, target(movie.truth)
    denoiser = recording(pair, truth, random)
    noise, views = float(np.sqrt(np.mean(row_noise(scan.projections) ** 2))), scan.projections
    sample = ReducedScan(scan.geometry, views, scan.times, Clock.by_steps(scan.times), KNOTS, 1, noise)
    clock = Pacing.of(scan.geometry, scan.times).local_clock(KNOTS)
    strength, clamped = np.exp(random.normal(0, 0.4)), random.random() < 0.85
    settings = Local(rank=KNOTS, temporal_dim=KNOTS, strength=strength, nonnegative=clamped, clock=clock)
    iterations, speedup = [(12, 1), (6, 2), (24, 1)][random.choice(3, p=(0.7, 0.15, 0.15))]
    with local_threads(1) as runner:
        space = Workspace(runner)
        scan = blocked(sample, space, "cpu")
        scan = replace(
            scan, operator=replace(scan.operator, tiles=replace(scan.operator.tiles, box=truth.shape[1:]))
        )
        problem, state = settings.start(Options(seed=seed), scan, space)
        prior = replace(problem.prior, denoiser=denoiser)
        problem = replace(problem, prior=prior, schedule=replace(problem.schedule, speedup=speedup))
        for _ in range(iterations):
            state, _ = admm_step(state, problem, space)
    return denoiser


class Student:
    def __init__(self, guides):
        """The shipped network, blind to the guides at first, and with its idle channels woken."""
        shipped = read_weights(SHIPPED["patch"])
        self.architecture = replace(shipped.architecture, guides=guides)
        tensors, fresh = dict(shipped.tensors), random_weights(shipped.architecture, guides).tensors
        for layer in range(self.architecture.depth - 1):
            idle = ~tensors[f"layers.{layer + 1}.weight"].any(axis=(0, 2, 3))
            for name in (f"layers.{layer}.weight", f"layers.{layer}.bias"):
                tensors[name] = np.where(idle, fresh[name].T, tensors[name].T).T
        tensors["layers.0.weight"] = np.pad(
            tensors["layers.0.weight"], [(0, 0), (0, 4 * guides), (0, 0), (0, 0)]
        )
        self.network = DnCNN.from_weights(Weights(self.architecture, tensors))
        self.optimiser, self.random = Optimiser(self.network), np.random.default_rng(guides)
        self.memory, self.step = deque(maxlen=REMEMBERED), 0

    def weights(self, **notes):
        tensors = {name: value.numpy().copy() for name, value in self.network.state_dict().items()}
        return Weights(self.architecture, tensors, notes)

    def batch(self):
        """Mirrored at random. Planes in space are also turned, and run backwards in time."""
        picks = [
            (held, self.random.integers(len(held[0]), size=BATCH // len(self.memory) + 1))
            for held in self.memory
        ]
        chosen = self.random.permutation(sum(len(at) for _, at in picks))[:BATCH]
        patches, importance = (
            np.concatenate([held[part][at] for held, at in picks])[chosen] for part in (0, 1)
        )
        down, across, turned, backwards = self.random.choice([-1, 1], 4)
        patches = patches[:, :, ::down, ::across]
        if self.architecture.guides:
            patches = (patches.swapaxes(2, 3) if turned < 0 else patches)[:, [0, 1, 2, *[3, 4][::backwards]]]
        return torch.from_numpy(patches.copy()), torch.from_numpy(importance)

    def learn(self, recorders, rate):
        torch.set_num_threads(1)  # the order of sums, and so the weights, would depend on the number of cores
        self.memory.extend((np.concatenate(r.patches), np.concatenate(r.importance)) for r in recorders)
        for _ in range(STEPS * len(self.memory) // REMEMBERED):
            patches, importance = self.batch()
            errors = (noise_in(self.network, patches[:, 1:]) - patches[:, 0]).square().mean((1, 2))
            self.step += 1
            self.optimiser.step((errors * importance).mean(), rate * min(self.step / 100, 1))


def train(movie, report):
    """``movie(index)`` makes a scan with its truth. ``report`` gets the pair and its errors after each round."""
    students = Student(0), Student(3)

    def run(pair, scanned, seed):
        if seed % NOISY < scanned:
            return reconstruct(movie(MOVIES + seed), pair, seed)
        return denoise(movie(seed % MOVIES), pair, seed)

    with ThreadPoolExecutor(2) as pool:
        for done in range(ROUNDS):
            task = partial(
                run, [student.weights() for student in students], SCANNED * (done >= FIRST_SCANNED)
            )
            runs = list(pool.map(task, range(done * NOISY, (done + 1) * NOISY)))
            recorders = [run.time for run in runs], [run.space for run in runs]
            list(pool.map(Student.learn, students, recorders, [LEARNING_RATE * (1 - done / ROUNDS)] * 2))
            notes = {"data": CREDIT, "steps": students[0].step, "learning_rate": LEARNING_RATE}
            report([student.weights(**notes) for student in students], [run.space.error for run in runs])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("volumes", type=Path, help="folder with qim3d's example volumes as TIFF stacks")
    parser.add_argument("output", type=Path, help="folder for the two weights files")
    arguments = parser.parse_args()
    paths = [arguments.output / path.name for path in SHIPPED_PAIR]
    if any(path.exists() for path in paths):
        parser.error(f"{arguments.output} holds weights already. Choose another folder.")
    arguments.output.mkdir(parents=True, exist_ok=True)
    volumes = [tifffile.imread(arguments.volumes / f"{name}.tif").astype(np.float32) for name in VOLUMES]
    volumes = [volume / np.percentile(volume, 99.9) for volume in volumes]

    def report(pair, errors):
        for path, weights in zip(paths, pair, strict=True):
            path.write_bytes(weights.to_bytes())
        print(
            f"{pair[0].notes['steps']} steps; the last movies reached {-10 * np.log10(errors).mean():.1f} dB",
            flush=True,
        )

    train(cache(lambda seed: Studio(volumes, seed).movie()), report)


if __name__ == "__main__":
    main()
