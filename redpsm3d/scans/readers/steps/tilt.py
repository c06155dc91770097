"""Turning the frames so that the axis is upright. Its lean is found with its place, in ``alignment.py``."""

from typing import TYPE_CHECKING

from ..declared import MOST_TILT, Option, Step

if TYPE_CHECKING:
    from ..context import Context

OPTIONS = {
    "tilt": Option(
        "DEGREES|auto",
        "the axis's lean; positive if its column grows with the row (default: the header's)",
        ("auto",),
        is_valid=lambda degrees: abs(degrees) <= MOST_TILT,
        rule=f"is in degrees, at most {MOST_TILT:g} either way",
    )
}


def plan(context: "Context") -> Step | None:
    from ...preparation.straightening import Straightened

    if not (tilt := context.placement.tilt):
        return None
    return Step(lambda frames, _: Straightened(frames, tilt), Straightened(context.found.frames, tilt).halo)
