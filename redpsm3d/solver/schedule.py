"""The denoiser's noise level and the weights λ and β, from the scale of the data.

The schedule depends on the iteration alone, not on how many are asked for, so any run can be extended.
"""

from dataclasses import dataclass

SIGMA0, SIGMA1, DECAY, KAPPA, FLOOR, TRUST = 0.3, 0.055, 0.87, 1.5, 0.08, 0.5
COL, LEAK = 0.8, 0.7


@dataclass(frozen=True)
class Weights:
    sigma: float
    penalty: float
    """β."""
    prior_weight: float
    """λ."""


@dataclass(frozen=True)
class Schedule:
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
    pace: float = 1.0

    def at(self, iteration: int) -> Weights:
        decay = 0.0 if self.penalty else DECAY ** (iteration * self.pace)
        sigma = self.level * (SIGMA1 * self.strength + (SIGMA0 - SIGMA1) * decay)
        stiffness = KAPPA * self.strength * (self.noise / sigma) ** 2 + FLOOR * self.gain
        penalty = self.penalty or 2 * stiffness / self.instants
        return Weights(sigma, penalty, self.prior_weight or penalty * TRUST / (1 - TRUST))
