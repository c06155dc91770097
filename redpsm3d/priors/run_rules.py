"""What the runs of a resting patch cost, and their noise: the same on the CPU, on a GPU and in training."""

from typing import Any

import numpy as np

from ..constants import TUNED
from .protocol import Step


def price_of_a_run(step: Step) -> float:
    return TUNED.resting.penalty * (1 + TUNED.resting.model_error_penalty * step.lasting)


def weight_of_levels(step: Step) -> float:
    return TUNED.resting.level_weight * float(
        np.interp(step.lasting, TUNED.resting.mostly_noise[::-1], (1, 0))
    )


def noise_in_runs(lengths: Any, step: Step) -> Any:
    """The noise in the mean of each run, in units of σ."""
    lasting = TUNED.resting.lasting_noise * step.lasting
    return TUNED.resting.segment_noise * ((1 - lasting) / lengths + lasting) ** 0.5
