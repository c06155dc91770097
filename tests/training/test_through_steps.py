import numpy as np
import pytest
import torch

from redpsm3d.priors import Block, Step, load_segment_denoiser
from redpsm3d.priors.network import DnCNN
from redpsm3d.priors.weights import SHIPPED, SHIPPED_REST, read_weights
from redpsm3d.runtime.scheduling import local_threads
from redpsm3d.solver.workspace import Workspace
from redpsm3d.storage.tiling import whole
from redpsm3d.training import through_steps
from redpsm3d.training.differentiable import by_segments
from redpsm3d.training.movies import Material, Studio

MATERIAL = Material([], 0, (1, 1))


def decibels(weights):
    network = DnCNN.from_weights(weights)
    with local_threads(1) as runner, torch.no_grad():
        movies = (Studio(MATERIAL, seed, 40, 16, rests=True) for seed in range(6))
        errors = [through_steps.error_of_a_run(network, movie, Workspace(runner)) for movie in movies]
    return -10 * np.log10(errors).mean()


def test_training_sees_the_prior_that_jobs_use():
    truth = Studio(MATERIAL, 3, 40, 16, rests=True).truth()
    noisy = np.float32(truth + np.random.default_rng(0).normal(0, 0.1, truth.shape))
    step = Step(0.1, 0, 0, truth.shape[1:])
    block = Block(noisy, (0, 0, 0), whole(truth.shape[1:]))
    in_jobs = load_segment_denoiser("patch")(block, step, np.ones(truth.shape[1:], bool))
    in_training = by_segments(DnCNN.from_weights(read_weights(SHIPPED_REST)), torch.tensor(noisy[:, 0]), step)
    error = np.std(in_jobs - truth)
    assert (
        np.std(in_training.detach().numpy() - truth[:, 0]) == pytest.approx(error, rel=0.1) and error < 0.05
    )


def test_the_data_step_has_the_right_gradient():
    with local_threads(1) as runner:
        run = through_steps._run_of(Studio(MATERIAL, 0, 24, 8), Workspace(runner))
        start, change, weights = torch.randn(3, 8, 24, 24, generator=torch.Generator().manual_seed(0))
        before, after = (
            through_steps._DataStep.apply(at, run, 5) for at in (start.requires_grad_(), start + change)
        )
        (gradient,) = torch.autograd.grad((before * (weights + change)).sum(), start)
    expected = ((after - before) * (weights + change)).sum().item()
    assert (gradient * change).sum().item() == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_training_through_the_steps_gives_a_better_movie():
    start = read_weights(SHIPPED["patch"])
    trained = through_steps.fit_through_steps(
        start, MATERIAL, steps=80, learning_rate=6e-4, seed=1, progress=False
    )
    assert decibels(trained) > decibels(start) + 0.1
    assert [len(bias) for _, bias in trained.layers()] == [len(bias) for _, bias in start.layers()]
