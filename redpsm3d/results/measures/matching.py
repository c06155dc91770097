"""A frame carried back to the first along the displacement, how well the two then match, and the rigid part."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles, Floats

from ...storage.tiling import Region, corner_of, shape_of, split, widened, within
from ..movie import Movie
from .frames import Frames
from .tracking import Tracking

_PIECE = (32, 96, 96)
_SPLINE_REACH = 12  # voxels, beyond which the filter of a cubic spline is below rounding
_WINDOW, _WINDOW_REACH = 3.0, 8  # voxels: the Gaussian in which frames are compared
_FAINT = 0.1  # of FBP's noise: texture that matches at most half


@dataclass(frozen=True, eq=False)
class Matching:
    frames: Frames
    motion: Movie | Tracking
    time: float

    def registered(self, region: Region) -> Floats:
        """The frame's value where each voxel of the first frame has gone. NaN if it has left the volume."""
        out, shape = np.empty(shape_of(region), np.float32), self.frames.shape
        for piece in split(region, _PIECE):
            places = (
                np.indices(shape_of(piece), np.float32)
                + np.array(corner_of(piece), np.float32)[:, None, None, None]
            )
            places += self.motion.displacement(self.time, piece)
            last = np.array(shape, np.float32)[:, None, None, None] - 1
            inside, places = (
                ((places > -0.5) & (places < last + 0.5)).all(axis=0),
                np.nan_to_num(places).clip(0, last),
            )
            held = tuple(slice(int(axis.min()), int(axis.max()) + 1) for axis in places)
            held = widened(held, self.frames.halo(_SPLINE_REACH), shape)
            places -= np.array(corner_of(held), np.float32)[:, None, None, None]
            values = ndimage.map_coordinates(self.frames.at(self.time, held), places, mode="reflect")
            out[within(piece, region)] = np.where(inside, values, np.nan)
        return out

    def match(self, region: Region) -> Floats:
        """From 0 to 1: the local correlation with the first frame. It is low where there is no texture to follow."""
        frames = self.frames
        wide = widened(region, frames.halo(_WINDOW_REACH), frames.shape)
        first, later = frames.at(frames.movie.clock.instants[0], wide).astype(float), self.registered(wide)
        seen, later = ~np.isnan(later), np.nan_to_num(later).astype(float)

        def summed(values: Doubles) -> Doubles:
            return ndimage.gaussian_filter(values * seen, _WINDOW, radius=_WINDOW_REACH, axes=frames.axes)

        def covariance(one: Doubles, other: Doubles) -> Doubles:
            return summed(one * other) / share - summed(one) * summed(other) / share**2

        share, faint = (
            summed(np.ones_like(first)) + 1e-12,
            (_FAINT * np.hypot(frames.noise, 0.01 * frames.level)) ** 2,
        )
        spread = np.sqrt(
            (covariance(first, first).clip(0) + faint) * (covariance(later, later).clip(0) + faint)
        )
        return (seen * (covariance(first, later) / (spread + 1e-30)).clip(0, 1))[within(region, wide)].astype(
            "f4"
        )


def rigid_part(places: Doubles, moved: Doubles) -> tuple[Doubles, float]:
    """The shift of the centre of these ``(point, 3)``, and the rotation in degrees that fits best (Kabsch)."""
    before, after = places - places.mean(axis=0), places + moved - (places + moved).mean(axis=0)
    left, _, right = np.linalg.svd(before.T @ after + 1e-9 * (np.sum(before**2) or 1) * np.eye(3))
    left[:, -1] *= np.linalg.det(left @ right)
    return moved.mean(axis=0), float(np.rad2deg(np.arccos(np.clip((np.trace(left @ right) - 1) / 2, -1, 1))))
