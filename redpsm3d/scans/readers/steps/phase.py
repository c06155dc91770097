"""Single-distance phase retrieval."""

import math
from typing import TYPE_CHECKING

from ....errors import InputError
from ..declared import Step, positive

if TYPE_CHECKING:
    from ..context import Context

OPTIONS = {
    "paganin": positive("DELTA/BETA", "retrieve the phase, for a sample with this ratio"),
    "energy": positive("KEV", "for --paganin (default: the file's)"),
    "propagation_distance": positive(
        "MM", "from the sample to the detector, for --paganin (default: the file's)"
    ),
}


def plan(context: "Context") -> Step | None:
    from ...preparation.phase import Retrieved, smoothing_length
    from ..options import flag
    from ..placement import source_distances

    found, placement, options, notes = context.found, context.placement, context.options, context.notes
    if not options["paganin"]:
        for name in ("energy", "propagation_distance"):
            if options[name]:
                notes.warn(f"{flag(name)} is only used with --paganin, which is not given.")
        return None
    context.require_real("paganin")
    _, _, across, up = placement.geometry.vectors[0].reshape(4, 3)
    energy, distance = options["energy"] or found.energy, found.propagation_distance
    zoom = 1.0
    if placement.geometry.mode == "cone":  # by Fresnel's scaling, as a parallel beam over a shorter way
        to_axis, to_detector = source_distances(placement.geometry)
        zoom = to_detector / to_axis
        distance = distance or (to_detector - to_axis) / zoom
    distance = options["propagation_distance"] / zoom if options["propagation_distance"] else distance
    known = {
        "energy": energy,
        "propagation_distance": distance,
        "pixel_size": found.pixel_size or found.geometry,
    }
    if not (energy and distance and known["pixel_size"]):
        lacking = " and ".join(flag(name) for name, value in known.items() if not value)
        raise InputError(f"--paganin needs {lacking}, which {found.name} does not state. Use keV and mm.")
    length = smoothing_length(options["paganin"], energy, distance) * zoom
    lengths = (length / math.hypot(*up), length / math.hypot(*across))
    given = f"δ/β {options['paganin']:g}, {energy:g} keV and a distance of {distance:.4g} mm"
    if max(lengths) > min(found.frames.shape[2], 500):
        raise InputError(
            f"With {given}, Paganin's filter would smooth over {max(lengths):.0f} pixels. Check the units."
        )
    notes.append(f"Phase is retrieved with {given}, which smooths over {lengths[1]:.3g} pixels (--paganin).")
    return Step(lambda frames, _: Retrieved(frames, lengths), Retrieved(found.frames, lengths).halo)
