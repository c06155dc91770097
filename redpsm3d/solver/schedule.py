"""The denoiser's noise level and the weights λ and β, from the scale of the data.

The schedule depends on the iteration alone, not on how many are asked for, so any run can be extended.
The constants are pure numbers; docs/architecture.md says how they were chosen.
"""

from dataclasses import dataclass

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

# With a local basis
_FBP_NOISE = 0.65  # of a frame, over that of a view and the root of the views in half a turn; in voxels
_UNMODELLED = (
    0.085  # of the mean attenuation: what voxels and knots miss of even noiseless data counts as noise
)
_FIRST_SHARE, _LAST_SHARE = 1.25, 0.22  # σ, of the noise in FBP
_LOCAL_DECAY = 0.7
_LOCAL_NOISE_WEIGHT = 0.25
LOCAL_LIGHT = range(7)
LOCAL_ITERATIONS = 12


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
    pace: float = 1.0
    light_iterations: bool = False
    """Whether to spare the fine work that the next iterations would undo."""

    def at(self, iteration: int) -> Parameters:
        """β weighs the data against the frames as the inverse variances of their errors."""
        decay = 0.0 if self.penalty else _DECAY ** (iteration * self.pace)
        sigma = self.level * (_LAST_SIGMA * self.strength**0.5 + (_FIRST_SIGMA - _LAST_SIGMA) * decay)
        stiffness = _NOISE_WEIGHT * self.strength * (self.noise / sigma) ** 2 + _LEAST_STIFFNESS * self.gain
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
    pace: float = 1.0
    light_iterations: bool = False

    def at(self, iteration: int) -> Parameters:
        share = _LAST_SHARE + (_FIRST_SHARE - _LAST_SHARE) * _LOCAL_DECAY ** (iteration * self.pace)
        variance = self.strength**0.5 * (self.noise**2 + (_UNMODELLED * self.level) ** 2 * self.gain)
        relative = (share * _FBP_NOISE) ** 2 / (self.gain * self.sampling)
        penalty, light = (
            2 * _LOCAL_NOISE_WEIGHT * self.strength**0.5 / relative,
            self.light_iterations and iteration in LOCAL_LIGHT,
        )
        return Parameters((variance * relative) ** 0.5, penalty, penalty, light)
