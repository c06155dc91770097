"""Flats and darks that are not what they claim to be, and counts that cannot be trusted."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..preparation.frames import Exposures, Frames, Subset, sampled_indices
from .raw_scan import Notes, RawScan

_JUDGED, _ROWS = 100, 4  # frames of a group, which are all that are averaged; and rows of each
_OFF_LEVEL, _OFF_SHAPE = 0.25, 0.05  # of the beam
_SATURATED = 0.01  # of the pixels


def _few(frames: Frames, indices: Any, rows: range) -> NDArray[Any]:
    return np.array(list(frames.read(indices, rows[:: -(-len(rows) // _ROWS)]))).reshape(len(indices), -1)


def without_bad_exposures(found: RawScan, rows: range, notes: Notes) -> RawScan:
    """A flat without beam or with the sample in it, and a dark with beam, differ from the rest of their group."""
    if not found.flats:
        return found
    beam = max(
        float(np.nanmedian(_few(g.frames, sampled_indices(g.frames.shape[0], 3), rows), axis=1).max())
        for g in found.flats
    )

    def cleaned(group: Exposures, kind: str) -> Exposures:
        if group.frames.shape[0] < 3 or not beam > 0:
            return group
        chosen = sampled_indices(group.frames.shape[0], _JUDGED)
        values = np.nan_to_num(_few(group.frames, chosen, rows).astype(np.float32))
        levels = np.median(values, axis=1)
        near = np.abs(
            levels - np.quantile(levels, 0.8 if kind == "flats" else 0.2, method="nearest")
        ) < beam * (_OFF_LEVEL if kind == "flats" else _OFF_SHAPE)
        changes = values - np.median(values[near], axis=0)
        shapes = np.quantile(np.abs(changes - np.median(changes, axis=1, keepdims=True)), 0.9, axis=1)
        good = near & (shapes <= max(4 * np.median(shapes[near]), _OFF_SHAPE * beam))
        if good.all():
            return group
        cause = "show no beam or something in it" if kind == "flats" else "show some beam"
        notes.warn(f"{found.name}: {np.sum(~good)} of {len(good)} {kind} {cause}, and are left out.")
        return replace(group, frames=Subset(group.frames, chosen[good]))

    return replace(
        found,
        flats=[cleaned(g, "flats") for g in found.flats],
        darks=[cleaned(g, "darks") for g in found.darks],
    )


def name_bad_counts(found: RawScan, rows: range, notes: Notes) -> None:
    """Saturation, and counts that were stored with a sign or an offset."""
    stacks = [found.frames, *(group.frames for group in found.flats[:1])]
    samples = [_few(frames, sampled_indices(frames.shape[0], 8), rows) for frames in stacks]
    if found.frames.dtype.kind not in "iu":
        return
    samples = [np.nan_to_num(values, posinf=0, neginf=0) for values in samples]  # flats may be floats
    for values in samples:
        top, at_top = int(values.max()), values == values.max()
        varies = (
            np.mean(np.ptp(values[:, ~at_top.any(axis=0)], axis=0) > 0) > 0.5
            if not at_top.any(axis=0).all()
            else True
        )
        is_limit = top > 200 and top & (top + 1) == 0 and top < 1 << 24  # 255, 4,095, 65,535 and the like
        if is_limit and varies and at_top.mean() > (_SATURATED if values is samples[0] else 10 * _SATURATED):
            notes.doubt(
                f"{found.name}: {at_top.mean():.0%} of the {'views' if values is samples[0] else 'flats'}' pixels "
                f"are saturated at {top:,}. "
                "Thin parts and outlines will be lost, and the values too low. Only a shorter exposure mends that."
            )
            break
    if np.mean(samples[0] < -1000) > _SATURATED and (not found.darks or samples[0].max() > 16384):
        remedy = (
            "add 65,536 to those"
            if np.mean(samples[0] > 16384) > _SATURATED / 10
            else "give darks, or take that off"
        )
        notes.doubt(
            f"{found.name}: {np.mean(samples[0] < -1000):.0%} of the counts are negative, down to "
            f"{samples[0].min():,}. They were stored with a sign or an offset, and the result will be wrong: {remedy}."
        )
