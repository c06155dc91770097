"""Flats, darks and the logarithm. Zingers go here too, as they are told from rays without counts."""

from typing import TYPE_CHECKING

from ..declared import Option, Step, switch

if TYPE_CHECKING:
    from ...preparation.frames import Frames
    from ..context import Context

OPTIONS = {
    "zingers": switch("replace lone bright pixels"),
    "bad_rays": Option("{auto,off}", "leave out rays without information", ("auto", "off"), "auto"),
}


def plan(context: "Context") -> Step:
    from ...preparation.corrected import HALO, Corrected
    from ...preparation.flatfield import FlatFields
    from ...preparation.frames import with_halo
    from ..calibration import report_bad_pixels

    found, zingers, notes = context.found, context.is_on("zingers"), context.notes

    def apply(frames: "Frames", rows: range) -> "Frames":
        (_, height, columns), fields = frames.shape, None
        if context.calibrations:
            fields = FlatFields.of(context.calibrations, with_halo(rows, HALO, height), columns)
            report_bad_pixels(found.name, frames, fields, context.views, notes)
        if zingers:
            notes.append(
                "Zingers, lone pixels far brighter than their neighbours, are replaced (--zingers off)."
            )
        return Corrected(frames, found.name, fields, zingers)

    return Step(apply, HALO)
