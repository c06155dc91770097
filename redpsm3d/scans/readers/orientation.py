"""An axis that lies along the rows of the frames, or leans towards the source."""

from dataclasses import replace

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ...geometry.geometry import Geometry
from ..preparation.flatfield import Calibrations
from ..preparation.frames import Frames, Indices
from ..preparation.orientation import QuarterTurned, is_sideways, opposite_views, swing
from ..preparation.survey import Plain
from .raw_scan import Notes, RawScan

_FEWEST_ROWS, _MOST_ROWS = 24, 128


def _means(frames: Frames, pairs: Indices, counts: bool) -> tuple[Doubles, Doubles]:
    """Of the rows and of the columns of each view. Without flats, the logarithm of counts shows changes as well."""
    views, places = np.unique(pairs, return_inverse=True)
    means = []
    for frame in frames.read(views, _rows(frames)):
        image = np.nan_to_num(
            np.abs(frame).astype(np.float32) if counts else frame.real.astype(np.float32), posinf=0, neginf=0
        )
        image = -np.log(image + 0.02 * np.median(image) + 1e-9) if counts else image
        means.append((image.mean(axis=1, dtype=float), image.mean(axis=0, dtype=float)))
    of_rows, of_columns = (np.array(part)[places.reshape(pairs.shape)] for part in zip(*means, strict=True))
    return of_rows, of_columns


def _rows(frames: Frames) -> range:
    return range(0, frames.shape[1], -(-frames.shape[1] // _MOST_ROWS))


def _turned(found: RawScan) -> RawScan:
    """What the files state about rows and columns was written for another axis."""
    flats, darks = (
        [replace(g, frames=QuarterTurned(g.frames)) for g in kind] for kind in (found.flats, found.darks)
    )
    return replace(
        found,
        frames=QuarterTurned(found.frames),
        flats=flats,
        darks=darks,
        parts=tuple(map(_turned, found.parts)),
        pixel_size=found.pixel_size and found.pixel_size[::-1],
        center=None,
        level_row=None,
        motors=(),
        sense_known=False,
    )


def with_upright_axis(found: RawScan, asked: str, is_cone: bool, notes: Notes) -> RawScan:
    if found.geometry is not None or asked == "vertical":
        return found
    if asked == "auto":
        can_tell = found.readings and min(found.frames.shape[1:]) >= _FEWEST_ROWS
        pairs = opposite_views(found.readings.choices[0][0]) if can_tell and found.readings else None
        counts = bool(found.flats) or found.frames.dtype.kind in "iu"
        if pairs is None or not is_sideways(*_means(found.frames, pairs, counts), is_cone):
            return found
    sentence = (
        "The axis is horizontal in the frames, so they get a quarter turn. Rows and columns count after it"
    )
    if asked == "auto":
        notes.warn(
            f"{found.name}: {sentence} (--axis horizontal silences this, and --axis vertical prevents it)."
        )
    else:
        notes.append(f"{sentence}.")
    return _turned(found)


def with_lean(geometry: Geometry, degrees: float) -> Geometry:
    """Source and detector turn together about the line of the detector's rows that passes through the origin."""
    vectors = geometry.vectors.reshape(-1, 4, 3)
    line = vectors[:, 2:3] / np.linalg.norm(vectors[:, 2:3], axis=2, keepdims=True)
    cos, sin = np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))
    along = line * (vectors * line).sum(axis=2, keepdims=True)
    return replace(geometry, vectors=along + cos * (vectors - along) + sin * np.cross(line, vectors))


def mention_lean(
    found: RawScan, calibrations: Calibrations, geometry: Geometry, focal_length: float, notes: Notes
) -> None:
    """For a sample that is in view, about an axis that is not known to be tilted."""
    (_, height, columns), angles = found.frames.shape, geometry.angles.reshape(len(geometry), -1)[:, 0]
    if height < _FEWEST_ROWS or (pairs := opposite_views(angles)) is None:
        return
    of_rows, of_columns = _means(Plain.of(found.frames, _rows(found.frames), calibrations), pairs, False)
    is_in_view = np.abs(of_columns[..., [0, -1]]).max() < 0.1 * of_columns.max()
    pixels = swing(of_rows, angles[pairs[0]]) * _rows(found.frames).step
    perspective = height * columns / 16 / abs(focal_length)  # a cone makes matter rise and fall too
    if is_in_view and pixels > perspective:
        notes.doubt(
            f"{found.name}: matter rises and falls once a turn, by {pixels:.1f} pixels on average, so the axis "
            "leans. Give --lean DEGREES if it leans towards the source, as in laminography, or --tilt auto if "
            "within the frames."
        )
