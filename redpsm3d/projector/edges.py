"""What filtered backprojection needs where the sample covers an edge of the detector."""

from dataclasses import dataclass

import numpy as np

from redpsm3d_kernels.protocol import Floats

from ..geometry.geometry import Geometry, regrid_detector
from ..geometry.rays import usual_centre
from ..scans.blocks import parts_of, read_block
from ..scans.scan import Scan
from .nearest_views import NearestViews

_COVERED = 0.1  # of the thickest ray
_OFF_CENTRE = 0.05  # of the detector's width
_VIEWS, _ROWS = 16, 3


@dataclass(frozen=True)
class Edges:
    offset: int
    """The columns that would make the detector symmetric about the axis: before it if negative, else after it."""
    skirt: int
    """The columns over which a covered edge is continued down to 0, so that the ramp filter finds no step."""

    @classmethod
    def of(cls, scan: Scan, time: float) -> "Edges":
        """Judged on a few rows of the whole detector, so that every region gets the same answer."""
        (rows, columns), parts = scan.geometry.detector_shape, parts_of(scan.projections)
        nearest = NearestViews(scan, time).first(columns)
        chosen = np.unique(nearest[np.arange(_VIEWS) * len(nearest) // _VIEWS]) * parts
        lines = np.abs(
            [
                read_block(scan.projections, scan.weights, (slice(view, view + 1), slice(row, row + 1)))[0, 0]
                for view in chosen
                for row in {(2 * k + 1) * rows // (2 * _ROWS) for k in range(_ROWS)}
            ]
        )
        rim, noise = max(columns // 100, 1), np.median(np.abs(np.diff(lines, prepend=0)))
        ends = np.quantile([lines[:, :rim].mean(axis=1), lines[:, -rim:].mean(axis=1)], 0.8, axis=1)
        covered = ends > _COVERED * lines.max() + noise / np.sqrt(rim)
        excess = 2 * usual_centre(scan.geometry)[1] - columns
        offset = (
            abs(excess) > 2 * _OFF_CENTRE * columns and covered[int(excess > 0)] and abs(excess) < columns
        )
        return cls(round(excess) * bool(offset), columns // 2 * bool(covered.any() and parts == 1))

    def widened(self, geometry: Geometry) -> Geometry:
        rows, columns = geometry.detector_shape
        return (
            regrid_detector(geometry, (0, min(self.offset, 0)), (rows, columns + abs(self.offset)))
            if self.offset
            else geometry
        )

    def shared_out(self, rows: Floats, axis: float) -> Floats:
        """On the widened detector. Rays that a turn measures once count twice, and the others fade into them."""
        if not self.offset:
            return rows
        before, columns = max(-self.offset, 0), rows.shape[-1]
        outwards = (np.arange(columns) + before + 0.5 - axis) * -np.sign(self.offset)
        overlap = max(0.5 - outwards.min(), 0.5)
        fade = min(overlap, abs(self.offset))
        weights = (
            1
            + np.sign(outwards)
            * np.sin(np.pi / 2 * ((np.abs(outwards) - overlap) / fade + 1).clip(0, 1)) ** 2
        )
        return np.pad(rows * weights.astype(np.float32), ((0, 0), (0, 0), (before, max(self.offset, 0))))

    def continued(self, rows: Floats) -> Floats:
        if not self.skirt:
            return rows
        fall = np.cos(np.linspace(0, np.pi / 2, self.skirt, dtype=np.float32)) ** 2
        return np.concatenate([rows[..., :1] * fall[::-1], rows, rows[..., -1:] * fall], axis=-1)
