"""What a real instrument would record of a phantom: counts with photon noise, and optionally its usual flaws."""

import os
from dataclasses import dataclass, replace
from functools import cached_property

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles, Floats

from ..geometry.geometry import Geometry, regrid_detector
from .phantoms import Spheres
from .scan import Scan

FILL = 0.8
"""Of the volume, by a sample that stays in view despite the flaws."""
_BLUR, _JITTER, _OFF_CENTRE = 0.7, 0.4, 1.3  # pixels
_LOST = (0.40, 0.42)  # the part of the scan without beam
_DARK, _WHITE, _GAIN = 100, 30_000, 0.03  # counts; and the spread of the pixels' gains
_FLATS, _RIM = 20, 3


@dataclass(frozen=True, eq=False)
class Recording:
    """The flaws are a scintillator's blur, a stage that shakes, and a beam that is lost for a while."""

    phantom: Spheres
    geometry: Geometry
    photons: float
    has_flaws: bool
    seed: int = 0

    def _detected(self, light: Doubles, random: np.random.Generator) -> Doubles:
        """As a share of the open beam. The ``light`` has a rim of pixels beyond the detector's."""
        counted = random.poisson(self.photons * light) / self.photons if self.photons else light
        return ndimage.gaussian_filter(counted, np.sign(self._rims) * _BLUR * self.has_flaws)[self._inside]

    @cached_property
    def _rims(self) -> tuple[int, int]:
        return _RIM * (self.geometry.detector_shape[0] > 1), _RIM

    @property
    def _inside(self) -> tuple[slice, ...]:
        return tuple(
            slice(rim, rim + size) for rim, size in zip(self._rims, self.geometry.detector_shape, strict=True)
        )

    @property
    def _shape(self) -> tuple[int, int]:
        (rows, columns), (down, across) = self.geometry.detector_shape, self._rims
        return rows + 2 * down, columns + 2 * across

    def transmission(self, view: int) -> Doubles:
        random, phase = np.random.default_rng([self.seed, view]), view / max(len(self.geometry) - 1, 1)
        corner = self.has_flaws * _JITTER * np.sign(self._rims) * random.normal(size=2) - self._rims
        lines = self.phantom.view(phase, regrid_detector(self.geometry[view], tuple(corner), self._shape))
        has_beam = not (self.has_flaws and _LOST[0] <= phase < _LOST[1])
        return self._detected(np.exp(-lines.astype(float)) * has_beam, random)

    def line_integrals(self, view: int) -> Floats:
        return -np.log(self.transmission(view).clip(0.5 / (self.photons or _WHITE))).astype(np.float32)

    def as_scan(self) -> Scan:
        """In memory, at times from 0 to 1."""
        lines = np.array([self.line_integrals(view) for view in range(len(self.geometry))])
        return Scan(lines, self.geometry, np.linspace(0, 1, len(lines)))

    def write_counts(self, path: str | os.PathLike[str]) -> None:
        """As Data Exchange. With flaws, the axis is a little off the detector's middle too."""
        random, shape = np.random.default_rng([self.seed, len(self.geometry)]), self.geometry.detector_shape
        gain = _WHITE * (1 + _GAIN * random.normal(size=shape))
        moved = replace(
            self, geometry=regrid_detector(self.geometry, (0, -_OFF_CENTRE * self.has_flaws), shape)
        )

        def counts(share: Doubles | float) -> NDArray[np.uint16]:
            return np.rint(gain * share + random.normal(_DARK, 3, shape)).clip(0, 65535).astype(np.uint16)

        with h5py.File(path, "w") as file:
            data = file.create_dataset("exchange/data", self.geometry.projection_shape, np.uint16)
            for view in range(len(self.geometry)):
                data[view] = counts(moved.transmission(view))
            file["exchange/data_white"] = [
                counts(self._detected(np.ones(self._shape), random)) for _ in range(_FLATS)
            ]
            file["exchange/data_dark"] = [counts(0) for _ in range(_FLATS)]
            file["exchange/theta"] = np.rad2deg(self.geometry.angles)
            file["exchange/theta"].attrs["units"] = "degrees"
