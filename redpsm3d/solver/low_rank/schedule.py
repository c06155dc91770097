"""The low-rank method's noise level σ and weights λ and β, from the scale of the data.

    σ = level · (last √strength + (first − last) · decay^iteration)
    β/2 · instants = noise_weight · strength · (noise / σ)² + least_penalty · gain

So β weighs the data against the frames as the inverse variances of their errors. ``constants.py`` has the numbers.
"""

from dataclasses import dataclass

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ...constants import TUNED
from ..problem import Parameters


@dataclass(frozen=True, eq=False)
class NoiseTransfer:
    """How the noise of the projections reaches the denoiser, once the dual has settled."""

    spectrum: Doubles
    """Of AᵀA, at evenly spaced frequencies up to half a cycle a voxel."""
    penalties: Doubles
    """The penalty weight of each function of time, as a multiple of the constant one's."""
    of_start: float
    """The noise in the FBP of all views, over that of a ray."""

    def gain(self, weight: float) -> float:
        """``weight`` is β/2 · instants."""
        tuned, frequencies = TUNED.low_rank, (np.arange(len(self.spectrum)) + 0.5) / (2 * len(self.spectrum))
        trust = 1 / (1 + tuned.model_error * self.spectrum / weight)
        passed = trust / ((1 - tuned.dual_memory) * trust * self.spectrum + weight * self.penalties[:, None])
        return float(np.sqrt(np.mean(np.pi * frequencies * self.spectrum * (passed**2).sum(axis=0))))


@dataclass(frozen=True)
class LowRankSchedule:
    """Few views leave more error than noise does, so σ follows the object's level."""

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
    light_iterations: bool
    transfer: NoiseTransfer | None
    """With it, σ stays above the noise that reaches a network."""
    speedup: float = 1.0

    def at(self, iteration: int) -> Parameters:
        tuned = TUNED.low_rank
        decay = 0.0 if self.penalty else tuned.decay ** (iteration * self.speedup)
        first = tuned.first_sigma
        if (
            self.transfer is not None
        ):  # a network would keep the start's spikes, which weak data cannot remove
            first = max(first, self.noise * self.transfer.of_start / self.level)
        share = tuned.last_sigma * self.strength**0.5 + (first - tuned.last_sigma) * decay
        sigma = self.level * share
        weight = (
            tuned.noise_weight * self.strength * (self.noise / sigma) ** 2 + tuned.least_penalty * self.gain
        )
        if self.transfer is not None:
            sigma = max(sigma, self.noise * self.transfer.gain(weight) / tuned.loudest_noise)
        penalty = self.penalty or 2 * weight / self.instants
        light = self.light_iterations and iteration in range(*tuned.light)
        return Parameters(sigma, penalty, self.prior_weight or penalty, light)
