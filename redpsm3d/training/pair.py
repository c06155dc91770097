"""Training the pair of networks that a local basis uses where matter moves.

Each round runs the pair as it is on some made-up movies, keeps patches of what each network was given, and trains both
towards the truth. Most movies just get white noise. A fifth are scanned and reconstructed, so that the networks also
meet the solver's own errors. Trained on those alone, they learn to trust their last answer, noise and all.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial

import numpy as np
import torch
from tqdm import tqdm

from redpsm3d_kernels.protocol import Floats

from ..priors.weights import Pair
from .lessons import Recorder, in_the_solver, in_white_noise
from .movies import Material, Studio
from .student import Student

_STEPS, _MOVIES, _SCANNED = 400, 16, 3  # in a round; the last are among the movies
_KEPT_MOVIES = 400
_SCORED_MOVIES, _SEEDS = 8, 1 << 32


@contextmanager
def _two_threads() -> Iterator[ThreadPoolExecutor]:
    """One for each network. With more, the order of sums and so the weights would depend on the number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with ThreadPoolExecutor(2, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            yield pool
    finally:
        torch.set_num_threads(threads)


def fit_pair(
    start: Pair,
    material: Material,
    *,
    steps: int,
    learning_rate: float,
    seed: int,
    unscanned: float = 0,
    progress: bool = True,
) -> Pair:
    """``unscanned`` is the share of the steps before any movie is scanned."""
    students = Student(start[0], seed), Student(start[1], seed)
    first = int(np.random.default_rng(seed).integers(_SCORED_MOVIES, _SEEDS))

    @cache
    def truth(index: int) -> Floats:
        return Studio(material, first + index).truth()

    def run(pair: Pair, scanned: int, index: int) -> tuple[Recorder, Recorder]:
        if index % _MOVIES >= scanned:
            return in_white_noise(truth(index % _KEPT_MOVIES), pair, first + index)
        studio = Studio(material, first + _KEPT_MOVIES + index)
        return in_the_solver(studio.truth(), studio.scan(), pair, first + index)

    rates = (learning_rate * (1 - np.arange(steps) / steps)).tolist()
    with (
        _two_threads() as pool,
        tqdm(total=steps, desc="Training the pair", unit="step", disable=not progress) as bar,
    ):
        for done in range(0, steps, _STEPS):
            own, index = rates[done : done + _STEPS], done // _STEPS * _MOVIES
            task = partial(
                run, (students[0].weights(), students[1].weights()), _SCANNED * (done >= unscanned * steps)
            )
            runs = list(pool.map(task, range(index, index + -(-_MOVIES * len(own) // _STEPS))))
            lessons = ([recorders[at].lesson for recorders in runs] for at in (0, 1))
            list(pool.map(Student.learn, students, lessons, (own, own)))
            bar.update(len(own))
    return students[0].weights(), students[1].weights()


def score_pairs(pairs: list[Pair], material: Material) -> list[float]:
    """The mean PSNR of each in dB, on the same movies in white noise."""
    truths = [Studio(material, seed).truth() for seed in range(_SCORED_MOVIES)]
    errors = [
        [in_white_noise(truth, pair, seed)[1].error for seed, truth in enumerate(truths)] for pair in pairs
    ]
    return list((-10 * np.log10(errors).mean(axis=1)).tolist())
