"""How the frames would differ if a wrong speed of the stage, which was only suspected, had been corrected."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles, Floats

from ...geometry.geometry import Geometry
from ...scans.preparation.rotation import axis_in_voxels, orbit_of, turned
from ...storage.tiling import Region

_SHARES = (0.7, 1.0, 1.3)  # of the angle, which is known only so well
_ODDS = 0.5  # that it is the stage, and not the rim that slips


@dataclass(frozen=True, eq=False)
class SuspectedTurn:
    axis: Doubles
    times: Doubles
    angles: Doubles

    @classmethod
    def of(cls, stated: Geometry, times: Doubles, excess: float) -> "SuspectedTurn | None":
        if not (orbit := excess and orbit_of(stated)):
            return None
        order = np.argsort(times, kind="stable")
        return cls(axis_in_voxels(stated, orbit.pivot), times[order], excess * turned(orbit.angles)[order])

    def variance(self, values: Floats, region: Region, time: float, reach: int) -> Floats:
        """Of the frame's ``values`` in the region. No voxel is compared with one beyond ``reach``."""
        places, angle = np.indices(values.shape[1:]), np.interp(time, self.times, self.angles)
        y, x = (
            place + part.start - at for place, part, at in zip(places, region[1:], self.axis, strict=True)
        )
        variance = np.zeros_like(values)
        for share in _SHARES:
            step = (x + 1j * y) * np.expm1(-1j * share * angle)
            step *= reach / np.maximum(np.abs(step), reach)
            for plane, out in zip(values, variance, strict=True):
                other = ndimage.map_coordinates(
                    plane, places + np.array([step.imag, step.real]), order=1, mode="nearest"
                )
                out += (other - plane) ** 2 / len(_SHARES)
        return _ODDS * variance
