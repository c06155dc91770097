"""The denoiser's noise level and the weights λ and β, from the scale of the data.

The schedule depends on the iteration alone, not on how many are asked for, so any run can be extended.
The constants are pure numbers; docs/architecture.md says how they were chosen.
"""

import math
from dataclasses import dataclass

import numpy as np

from redpsm3d_kernels.protocol import Doubles

_FIRST_SIGMA, _LAST_SIGMA = 0.3, 0.045  # of the object's level
_DECAY = 0.82
_LIGHT = range(9, 20)
"""Any earlier, the edges of patches would stay in what few views cannot see; any later, in the answer."""
_NOISE_WEIGHT = 1.1
_LEAST_STIFFNESS = 0.1  # of one view's gain: no model fits even noiseless data exactly
DUAL_MEMORY = 0.8
"""See ``Prior.dual_memory``."""
MODEL_ERROR = 0.4
"""See ``System.model_error``."""
ITERATIONS = 24
_LOUDEST = 0.7
"""The most noise that a network is given, over σ. Near 1 it takes noise for structure, which then stays."""

# With a local basis
_FBP_NOISE = 0.65  # of a frame, over that of a view and the root of the views in half a turn; in voxels
_UNMODELLED = 0.085
"""Of the mean attenuation: what voxels and knots miss of even noiseless data counts as noise."""
_FIRST_SHARE, _LAST_SHARE = 1.25, 0.22  # σ, of the noise in FBP
_LOCAL_DECAY = 0.7
_LOCAL_NOISE_WEIGHT = 0.25
_LOCAL_LIGHT = 7  # iterations, at full pace
LOCAL_ITERATIONS = 12
_WELL_SAMPLED, _MOST_ITERATIONS = 0.58, 40
_STREAKS = 1.5  # σ, of the mean attenuation, that the slowest pace would add at the start
_RELAXATION = 0.8
_UNRELAXED = 0.55  # the power of the pace that is left to more iterations


def local_pace(sampling: float) -> float:
    """With fewer views in half a turn for each voxel across, the prior needs more iterations to fill in between."""
    iterations = round(LOCAL_ITERATIONS * _WELL_SAMPLED / sampling)
    return LOCAL_ITERATIONS / min(max(iterations, LOCAL_ITERATIONS), _MOST_ITERATIONS)


def local_iterations(pace: float, brisk: bool) -> int:
    """Where ``brisk``, over-relaxation is left to make up for part of a slow pace."""
    return round(LOCAL_ITERATIONS / pace ** (_UNRELAXED if brisk else 1))


def is_light(iteration: int, usual: int) -> bool:
    """With a local basis, and so many iterations by default."""
    return iteration * LOCAL_ITERATIONS < _LOCAL_LIGHT * usual


@dataclass(frozen=True)
class Parameters:
    """Of one iteration."""

    sigma: float
    """The level of noise that the denoiser is told."""
    penalty: float
    """β."""
    prior_weight: float
    """λ."""
    light: bool
    """Whether half of the usual work will do."""
    relaxation: tuple[float, float] = (0.0, 0.0)
    """The share of its last step by which f goes further: where matter rests, and where it does not."""
    lasting: float = 0.0
    noisy: float = 1.0
    """See ``Step`` for both."""


@dataclass(frozen=True, eq=False)
class NoisePath:
    """How the noise of the projections reaches the denoiser, once the dual has settled."""

    spectrum: Doubles
    """Of AᵀA, at evenly spaced frequencies up to half a cycle a voxel."""
    firmness: Doubles
    """Of each function of time, as a multiple of the stiffness."""

    def gain(self, stiffness: float) -> float:
        frequencies = (np.arange(len(self.spectrum)) + 0.5) / (2 * len(self.spectrum))
        weight = 1 / (1 + MODEL_ERROR * self.spectrum / stiffness)
        passed = weight / ((1 - DUAL_MEMORY) * weight * self.spectrum + stiffness * self.firmness[:, None])
        return float(np.sqrt(np.mean(np.pi * frequencies * self.spectrum * (passed**2).sum(axis=0))))


@dataclass(frozen=True)
class Schedule:
    """For a global basis, in which few views leave more error than noise does."""

    noise: float
    """Standard deviation of the noise in the projections."""
    level: float
    """A typical bright value of the object."""
    gain: float
    """See ``Rays.gain``."""
    instants: int
    strength: float
    penalty: float | None
    prior_weight: float | None
    haste: float = 1.0
    """A trial runs through the schedule this much faster."""
    light_iterations: bool = False
    """Whether to spare the fine work that the next iterations would undo."""
    noise_path: NoisePath | None = None

    def at(self, iteration: int) -> Parameters:
        """β weighs the data against the frames as the inverse variances of their errors."""
        decay = 0.0 if self.penalty else _DECAY ** (iteration * self.haste)
        sigma = self.level * (_LAST_SIGMA * self.strength**0.5 + (_FIRST_SIGMA - _LAST_SIGMA) * decay)
        stiffness = _NOISE_WEIGHT * self.strength * (self.noise / sigma) ** 2 + _LEAST_STIFFNESS * self.gain
        if self.noise_path is not None:
            sigma = max(sigma, self.noise * self.noise_path.gain(stiffness) / _LOUDEST)
        penalty = self.penalty or 2 * stiffness / self.instants
        return Parameters(
            sigma, penalty, self.prior_weight or penalty, self.light_iterations and iteration in _LIGHT
        )


@dataclass(frozen=True)
class LocalSchedule:
    """For a local basis: all follows from the noise that FBP leaves in the frame at a knot."""

    noise: float
    level: float
    """The mean attenuation along a typical ray."""
    gain: float
    sampling: float
    """Views in half a turn, over voxels across."""
    strength: float
    """Multiplies the prior's weight βσ², half through each."""
    pace: float
    """See ``local_pace``."""
    iterations: int
    """The default number, over which σ falls."""
    haste: float = 1.0
    light_iterations: bool = False

    def at(self, iteration: int) -> Parameters:
        decay = _LOCAL_DECAY ** (iteration * self.haste * LOCAL_ITERATIONS / self.iterations)
        share = _LAST_SHARE + (_FIRST_SHARE - _LAST_SHARE) * decay
        unmodelled = (_UNMODELLED * self.level) ** 2 * self.gain
        variance = self.strength**0.5 * (self.noise**2 + unmodelled)
        relative = (share * _FBP_NOISE) ** 2 / (self.gain * self.sampling)
        sigma = math.hypot((variance * relative) ** 0.5, _STREAKS * (1 - self.pace) * self.level * decay)
        penalty = 2 * _LOCAL_NOISE_WEIGHT * self.strength**0.5 / relative
        light, further = (
            self.light_iterations and is_light(iteration, self.iterations),
            _RELAXATION * (iteration > 0),
        )
        relaxation = (further, further * min(2 * (1 - self.pace), 1))
        return Parameters(
            sigma,
            penalty,
            penalty,
            light,
            relaxation,
            unmodelled / (self.noise**2 + unmodelled or 1),
            (variance * relative) ** 0.5 / (sigma or 1),
        )
