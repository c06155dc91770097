"""Train the pair of networks that a local basis uses, on what the solver really gives them.

Each round reconstructs a few made-up scans with the networks as they are, keeps patches of what each network was
given, and trains both towards the truth. They start from the shipped patch network. VOLUMES is the folder that
train_shipped_weights.py takes. The same CPU and libraries give the same weights.

    python scripts/train_shipped_pair.py VOLUMES OUTPUT_FOLDER
"""

import argparse
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
import torch
from numpy.lib.stride_tricks import sliding_window_view
from train_shipped_weights import CREDIT, VOLUMES
from training_movies import KNOTS, Studio

from redpsm3d.job.ingest import row_noise
from redpsm3d.model.pacing import Pacing
from redpsm3d.model.temporal import Clock
from redpsm3d.options import Options
from redpsm3d.priors.learned import FLAT
from redpsm3d.priors.network import DnCNN
from redpsm3d.priors.patch import PatchDenoiser
from redpsm3d.priors.through_time import SpaceTime
from redpsm3d.priors.training.fit import Optimiser, random_weights
from redpsm3d.priors.weights import SHIPPED, SHIPPED_PAIR, Weights, read_weights
from redpsm3d.runtime.scheduling import local_threads
from redpsm3d.solver.admm import admm_step
from redpsm3d.solver.settings import Settings, make_problem
from redpsm3d.solver.start import local_start, mean_level
from redpsm3d.solver.workspace import Workspace
from redpsm3d.tuning.reduction import ReducedScan
from redpsm3d.tuning.trials import blocked

ROUNDS, SCANS, STEPS = 100, 4, 400  # scans and training steps in a round
BATCH, KEPT, REMEMBERED = 256, 800, 48  # patches in a step and from an iteration; scans
LEARNING_RATE = 0.004
GOOD_ENOUGH = 0.05  # a squared error in units of σ². Above it, a decibel counts alike in every scan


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


def reconstruct(movie, pair, seed):
    """Return the two recorders. Runs vary as users' do: in length, pace, clamping, and a misjudged noise."""
    random, scan, truth = np.random.default_rng(seed), movie.scan, target(movie.truth)
    lines = [truth.swapaxes(axis, 3).swapaxes(0, 2) for axis in (2, 3)]
    recorders = Recorder(pair[0], lines, random), Recorder(pair[1], [truth, truth], random)
    noise, views = float(np.sqrt(np.mean(row_noise(scan.projections) ** 2))), scan.projections
    sample = ReducedScan(scan.geometry, views, scan.times, Clock.by_steps(scan.times), KNOTS, 1, noise)
    clock = Pacing.of(scan.geometry, scan.times).local_clock(KNOTS)
    strength, clamped = np.exp(random.normal(0, 0.25)), random.random() < 0.85
    settings = Settings(KNOTS, KNOTS, strength, clamped, basis="local", clock=clock)
    iterations, pace = [(12, 1), (6, 2), (24, 1)][random.choice(3, p=(0.7, 0.15, 0.15))]
    with local_threads(1) as runner:
        space, state = Workspace(runner), local_start()
        scan = blocked(sample, space, "cpu")
        scan = replace(
            scan, operator=replace(scan.operator, tiles=replace(scan.operator.tiles, box=truth.shape[1:]))
        )
        problem = make_problem(Options(seed=seed), settings, scan, mean_level(scan, float(np.sum(views**2))))
        prior = replace(problem.prior, denoiser=SpaceTime(*recorders))
        problem = replace(problem, prior=prior, schedule=replace(problem.schedule, pace=pace))
        for _ in range(iterations):
            state, _ = admm_step(state, problem, space)
    return recorders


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

    def learn(self, recorders):
        torch.set_num_threads(1)  # the order of sums, and so the weights, would depend on the number of cores
        self.memory.extend((np.concatenate(r.patches), np.concatenate(r.importance)) for r in recorders)
        for _ in range(STEPS * len(self.memory) // REMEMBERED):
            patches, importance = self.batch()
            found = self.network(patches[:, 1], guides=patches[:, 2:] if self.architecture.guides else None)
            loss = ((found - patches[:, 0]).square().mean((1, 2)) * importance).mean()
            self.step += 1
            self.optimiser.step(loss, LEARNING_RATE * min(self.step / 100, self.remaining))


def train(movie, report):
    """``movie(index)`` makes a scan with its truth. ``report`` gets the pair and its errors after each round."""
    students = Student(0), Student(3)
    with ThreadPoolExecutor(2) as pool:
        for done in range(ROUNDS):
            pair, seeds = [student.weights() for student in students], range(done * SCANS, (done + 1) * SCANS)
            runs = list(pool.map(lambda seed, pair=pair: reconstruct(movie(seed), pair, seed), seeds))
            for student in students:
                student.remaining = 1 - done / ROUNDS
            list(pool.map(Student.learn, students, zip(*runs, strict=True)))
            notes = {
                "data": CREDIT,
                "scans": seeds.stop,
                "steps": students[0].step,
                "learning_rate": LEARNING_RATE,
            }
            report([student.weights(**notes) for student in students], [run[1].error for run in runs])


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
            f"{pair[0].notes['scans']} scans; the last reached {-10 * np.log10(errors).mean():.1f} dB",
            flush=True,
        )

    train(lambda seed: Studio(volumes, seed).movie(), report)


if __name__ == "__main__":
    main()
