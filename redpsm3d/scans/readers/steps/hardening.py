"""Undoing the hardening of a white beam."""

from typing import TYPE_CHECKING

from ....errors import InputError
from ..declared import Option, Step

if TYPE_CHECKING:
    from ...preparation.hardening import Cupping
    from ..context import Context

OPTIONS = {
    "beam_hardening": Option(
        "auto|off|C0,C1,...",
        "for a white beam: find the curve, or apply C0 + C1 p + C2 p² ... to the line integrals p",
        ("auto", "off"),
        is_list=True,
    )
}
_VIEWS, _ROWS = 180, 8
_STRONG, _CLEAR = 0.1, 0.6  # the cupping that draws a note, and how much of it the curve must explain


def _cupping(context: "Context") -> "Cupping | None":
    """In the level rows of the first turn, or of the first half turn in parallel beam."""
    import numpy as np

    from ....geometry.rays import angular_gaps
    from ...preparation.hardening import find_cupping
    from ...preparation.rotation import orbit_of
    from ...preparation.survey import Survey

    frames, orbit = context.found.frames, orbit_of(context.placement.geometry)
    if orbit is None or frames.dtype.kind == "c":
        return None
    period = np.pi * (1 + np.isfinite(orbit.focal_length))
    counts = np.unique(np.geomspace(min(24, frames.shape[0]), frames.shape[0], 120).round().astype(int))
    gaps = np.array([angular_gaps(orbit.angles[:count], period).max() for count in counts])
    if gaps.min() > 0.2:
        return None
    first = orbit.angles[: counts[np.argmax(gaps <= 1.5 * gaps.min() + 0.02)]] % period
    order = np.argsort(first, kind="stable")
    wanted = np.arange(count := min(_VIEWS, len(np.unique(first.round(4))))) * period / count
    views = np.unique(
        order[np.searchsorted(first[order], wanted + first.min() - 1e-4).clip(max=len(order) - 1)]
    )
    top = int(np.clip(orbit.level_row - _ROWS / 2 + 1, 0, max(frames.shape[1] - _ROWS, 0)))
    rows = range(top, min(top + min(_ROWS, -(-frames.shape[2] // 128)), frames.shape[1]))
    lines = Survey.of(frames, rows, context.calibrations).read(views).mean(axis=1, dtype=float)
    if context.is_on("drift") and (drift := context.drift[0]):
        lines -= np.array(drift.offsets(views))[:, None]
    return find_cupping(lines, orbit.angles[views], orbit, orbit.center)


def plan(context: "Context") -> Step | None:
    from ...preparation.hardening import Linearised

    asked, name = context.options["beam_hardening"], context.found.name
    if (
        asked is None
        and (cupping := _cupping(context))
        and cupping.size > _STRONG
        and cupping.explained > _CLEAR
    ):
        context.notes.doubt(
            f"{name} shows cupping: the main material is {cupping.size:.0%} darker in the middle than at the rim. "
            "If the beam is white, --beam-hardening auto corrects that; --beam-hardening off silences this."
        )
    if asked in (None, "off"):
        return None
    context.require_real("beam_hardening")
    if asked == "auto" and not (cupping := _cupping(context)):
        context.notes.doubt(
            f"{name}: beam hardening is not corrected, as the curve cannot be found. That needs a circular scan of "
            "a sample that is in view and has one main material. Give a polynomial, such as --beam-hardening 0,1,0.2."
        )
        return None
    if asked == "auto" and cupping:
        asked = (0.0, *(float(f"{value:.4g}") for value in cupping.coefficients))
        context.notes.append(f"Beam hardening made the middle {cupping.size:.1%} darker than the rim.")
    if not any(asked[1:]):
        raise InputError("--beam-hardening takes the coefficients from the constant up, such as 0,1,0.2.")
    context.notes.append(
        f"The line integrals go through a polynomial (--beam-hardening {','.join(f'{c:g}' for c in asked)})."
    )
    return Step(lambda frames, _: Linearised(frames, asked))
