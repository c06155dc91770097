"""Levelling the beam's intensity."""

from typing import TYPE_CHECKING

from ..declared import Step, switch

if TYPE_CHECKING:
    from ..context import Context

OPTIONS = {"drift": switch("level the beam's intensity by the air beside the sample")}


def plan(context: "Context") -> Step | None:
    from ...preparation.drift import Levelled

    if not context.is_on("drift"):
        return None
    drift, remark = context.drift
    context.notes.append(remark)
    return Step(lambda frames, _: Levelled(frames, drift)) if drift else None
