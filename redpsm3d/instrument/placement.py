"""Which of the shifts that projection matching finds are the instrument's, over all windows of a scan."""

from dataclasses import dataclass

import numpy as np

from redpsm3d_kernels.protocol import Doubles, Floats

from ..constants import TUNED
from ..geometry.geometry import Geometry
from .alignment import Aligner, spread
from .band import Band, Window

_FIRST_BLUR = 1.4  # pixels


@dataclass(frozen=True)
class Evidence:
    """Sizes in pixels of the band, as far as both halves of the detector show them."""

    jitter: Doubles
    """Along the rows and across them."""
    drift: float
    runout: float

    @classmethod
    def of(cls, aligner: Aligner) -> "Evidence":
        _, left, right = aligner.measure(_FIRST_BLUR, advance=False)
        halves, centres = [aligner.parts(half[:, 1]) for half in (left, right)], aligner.centres_of_mass()

        def shared(one: Doubles, other: Doubles) -> float:
            return float(np.sqrt(np.mean(one * other - (one - other) ** 2).clip(min=0)))

        runout = max(
            shared(*(half.runout for half in halves)), 0 if centres is None else aligner.odd_runout(centres)
        )
        jitter = np.array([aligner.jitter(left[:, axis], right[:, axis]) for axis in (0, 1)])
        chance = 2 * max(spread(half.rest) for half in halves) / np.sqrt(aligner.views_a_sweep)
        return cls(jitter, shared(*(half.drift for half in halves)) - chance, runout)


@dataclass(frozen=True)
class Placement:
    shifts: Doubles
    """``(view, 2)``, in pixels of the scan."""
    flicker: Doubles
    sizes: dict[str, float]
    """The rms of each kind of shift that was found."""


def _kept(aligner: Aligner, window: Window, shakes: Doubles, creeps: bool) -> tuple[Doubles, list[Doubles]]:
    """Without jitter, the rest is only the noise of the fit. Also the drift, the runout and the jitter apart."""
    parts = aligner.parts(aligner.shifts[:, 1])
    slow = window.hats(1.0) @ np.linalg.lstsq(window.hats(1.0), aligner.shifts[:, 0], rcond=None)[0]
    jitter = np.column_stack([aligner.shifts[:, 0] - slow, parts.rest]) * shakes
    drift = np.column_stack([slow * (creeps or shakes[0]), parts.drift])
    runout = np.column_stack([0 * slow, parts.runout])
    return drift + runout + jitter, [drift * (creeps, 1), runout, jitter]


def place_views(band: Band, geometry: Geometry, modes: Floats | None, may_shift: bool) -> Placement:
    """A flawless scan gets only the first look at each window."""
    tuned, scale = TUNED.instrument, np.array(band.binning)
    shifts, flicker = (
        np.zeros((len(geometry), 2)),
        np.zeros((len(geometry), 0 if modes is None else len(modes))),
    )
    looks = [Evidence.of(Aligner(window, modes)) for window in band.windows(geometry)] if may_shift else []
    least = tuned.least_drift / min(scale[1], 2)  # coarser pixels cannot show less
    shakes = np.max([look.jitter for look in looks] or [np.zeros(2)], axis=0) * scale > tuned.least_jitter
    is_displaced = shakes.any() or any(max(look.drift, look.runout) > least for look in looks)
    if not is_displaced and modes is None:
        return Placement(shifts, flicker, {})
    found: list[Doubles] = []
    height = 0.0
    for window in band.windows(geometry):
        aligner = Aligner(window, modes, may_shift=bool(is_displaced))
        aligner.align()
        creeps = bool(np.ptp(aligner.parts(aligner.shifts[:, 1]).drift) * scale[1] > tuned.creep)
        if creeps:
            aligner.follow_creep()
        own, parts = _kept(aligner, window, shakes, creeps)
        if found:  # each window has a height of its own
            own[:, 0] += height - parts[0][0, 0]
            parts[0][:, 0] += height - parts[0][0, 0]
        shifts[window.views], flicker[window.views], height = own * scale, aligner.flicker, parts[0][-1, 0]
        found.append(np.array(parts) * scale)
    if not found or not is_displaced:
        return Placement(0 * shifts, flicker, {})
    shifts[:, 0] -= shifts[:, 0].mean()
    drift, runout, jitter = np.concatenate(found, axis=1)
    sizes = {"offset": abs(drift[:, 1].mean()), "drift": np.hypot(*drift.std(axis=0))}
    sizes |= {"runout": runout[:, 1].std(), "jitter": jitter.std(axis=0).max()}
    return Placement(
        shifts, flicker, {kind: float(size) for kind, size in sizes.items() if size > tuned.least_jitter}
    )
