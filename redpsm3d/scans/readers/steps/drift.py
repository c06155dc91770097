"""Levelling the beam's intensity."""

from typing import TYPE_CHECKING

from ..declared import Step, switch

if TYPE_CHECKING:
    from ..context import Context

OPTIONS = {"drift": switch("level the beam's intensity by the air beside the sample")}
_OTHER_EXPOSURE = 0.55  # as a line integral


def plan(context: "Context") -> Step | None:
    import numpy as np

    from ...preparation.drift import Levelled

    if not context.is_on("drift"):
        return None
    drift, remark = context.drift
    context.notes.append(remark)
    sample = context.sample[1]
    air = float(
        np.median([drift.offset_of(image) for image in sample])
        if drift
        else np.minimum(np.quantile(sample, 0.05), 0)
    )
    if abs(air) > _OTHER_EXPOSURE and context.found.flats:
        context.notes.warn(
            f"{context.found.name}: the air transmits {np.exp(-air):.0%} of the flats, so their exposure was "
            "unlike the views'. "
            + (
                "Each view is scaled by its air, but the dark level and the rings may be off."
                if drift
                else "The values will be too low."
            )
        )
    return Step(lambda frames, _: Levelled(frames, drift)) if drift else None
