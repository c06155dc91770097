"""The local method's noise level σ and weight β. Both follow from the noise that FBP leaves in the frame at a knot.

    σ = FBP's noise · (last + (first − last) · decay^iteration)
    β/2 = noise_weight · (the projections' noise / σ)²

``constants.py`` has the numbers.
"""

from dataclasses import dataclass

from ...constants import TUNED
from ..problem import Parameters


def pace_for(sampling: float) -> float:
    """From 0.3 to 1. With fewer views in half a turn for each voxel across, the prior needs longer to fill in."""
    tuned = TUNED.local
    iterations = round(tuned.iterations * tuned.well_sampled / sampling)
    return tuned.iterations / min(max(iterations, tuned.iterations), tuned.most_iterations)


def is_light(iteration: int, usual: int) -> bool:
    """Of a run with so many iterations by default."""
    return iteration * TUNED.local.iterations < TUNED.local.light_iterations * usual


@dataclass(frozen=True)
class LocalSchedule:
    noise: float
    level: float
    """The mean attenuation along a typical ray."""
    gain: float
    sampling: float
    """Views in half a turn, over voxels across."""
    strength: float
    """Multiplies the prior's weight βσ², half through each."""
    pace: float
    """See ``pace_for``."""
    iterations: int
    """The default number, over which σ falls."""
    light_iterations: bool
    draft: bool = False
    """A run that stops early. It is far from settled, so moving matter gains from over-relaxation too."""
    speedup: float = 1.0

    def at(self, iteration: int) -> Parameters:
        tuned = TUNED.local
        decay = tuned.decay ** (iteration * self.speedup * tuned.iterations / self.iterations)
        share = tuned.last_sigma + (tuned.first_sigma - tuned.last_sigma) * decay
        unmodelled = (tuned.model_error * self.level) ** 2 * self.gain
        variance = self.strength**0.5 * (self.noise**2 + unmodelled)
        relative = (share * tuned.fbp_noise) ** 2 / (self.gain * self.sampling)
        sigma = (variance * relative) ** 0.5
        penalty = 2 * tuned.noise_weight * self.strength**0.5 / relative
        further = tuned.relaxation * (iteration > 0)
        return Parameters(
            sigma,
            penalty,
            penalty,
            self.light_iterations and is_light(iteration, self.iterations),
            (further, further if self.draft else further * min(2 * (1 - self.pace), 1)),
            unmodelled / (self.noise**2 + unmodelled or 1),
            self.draft,
        )
