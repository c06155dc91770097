"""Removing rings."""

from functools import partial
from typing import TYPE_CHECKING

from ..declared import Step, switch

if TYPE_CHECKING:
    from ...preparation.frames import Frames, Image
    from ...preparation.rings import Turning
    from ..context import Context

OPTIONS = {"rings": switch("remove rings")}
_GLANCED_ROWS = 3
_ENOUGH_TO_JUDGE = 40  # views and columns; in fewer, a sample's own detail passes for rings


def _turning(context: "Context") -> "Turning":
    import numpy as np

    from ...preparation.rings import Turning

    placement, height = context.placement, context.found.frames.shape[1]
    lean = np.tan(np.deg2rad(placement.tilt)) * (np.arange(height) - (height - 1) / 2)
    angles = placement.geometry.angles.reshape(len(placement.geometry), -1)[:, 0]
    return Turning(angles, placement.column + lean, placement.center is not None, placement.focal_length)


def _flicker(context: "Context") -> "Image | None":
    from ...preparation.flicker import flicker_modes, open_beam

    flats = open_beam(context.found.name, context.calibrations, range(context.found.frames.shape[1]))
    return flicker_modes(flats, context.is_on("drift") and bool(context.drift[0])) if flats else None


def plan(context: "Context") -> Step | None:
    from ...preparation import rings

    found, notes, always = context.found, context.notes, context.options["rings"] == "on"
    (count, height, columns), step = found.frames.shape, -(-found.frames.shape[1] // _GLANCED_ROWS)

    def apply(frames: "Frames", rows: range) -> "Frames":
        flicker = partial(_flicker, context)
        stripes = rings.find_stripes(
            found.frames, context.calibrations, rows, _turning(context), always, flicker
        )
        if not stripes.any():
            notes.append("No rings stand out from the noise.")
            return frames
        notes.append(
            f"Rings are removed by {'an evenly changing' if stripes[1].any() else 'a fixed'} offset for each pixel, of "
            f"{(stripes[0] ** 2).mean() ** 0.5:.2g} rms and at most {abs(stripes[0]).max():.2g} (--rings off)."
        )
        return rings.Destriped(frames, stripes, rows)

    if context.is_on("rings"):
        if count >= rings.LEAST_VIEWS and columns >= 16:
            return Step(apply)
        (notes.warn if always else notes.append)(
            f"{count} views of {columns} columns are too few to tell rings from the sample; none are removed."
        )
    elif (
        context.options["rings"] == "auto"
        and min(count, columns) >= _ENOUGH_TO_JUDGE
        and found.frames.dtype.kind != "c"
        and (size := rings.visible_rings(found.frames, range(step // 2, height, step), _turning(context)))
    ):
        notes.warn(
            f"{found.name} has rings of about {size:.2g} rms. Line integrals are left as they are; --rings on removes "
            "the rings, and --rings off silences this."
        )
    return None
