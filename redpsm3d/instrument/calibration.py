"""What was found of an instrument, as a result stores it, and the scan that it makes of the measured one."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import scipy.fft

from redpsm3d_kernels.protocol import Doubles

from ..geometry.geometry import Geometry
from ..geometry.rays import Blur
from ..scans.preparation.frames import ArrayFrames, Frames, Repeated
from ..scans.preparation.projections import Projections
from ..scans.preparation.rotation import orbit_of, with_shifts
from ..scans.preparation.screening import Screen, Screened
from ..scans.preparation.straightening import Straightened
from ..scans.scan import Scan
from ..storage.arrays import ChunkedArray, read_table, write_table
from ..storage.stores import Store
from .corrections import RaisedWeights, Steadied, Whitened
from .noise import NoiseSpectrum
from .speed import with_speed

_MODES, _TABLES = "flicker_modes", ("shifts", "flicker")
_MODE_ROWS = 64


def _as_array(frames: Frames) -> Projections:
    return Projections("the calibrated scan", frames, range(frames.shape[0]), range(frames.shape[1]), (1, 1))


def stored_modes(store: Store, modes: Any) -> ChunkedArray:
    array = ChunkedArray(
        store, _MODES, modes.shape, (len(modes), min(modes.shape[1], _MODE_ROWS), modes.shape[2])
    )
    array = array.declare("mode", "row", "column")
    for chunk in array.grid:
        array.write(chunk, modes[chunk])
    return array


@dataclass(frozen=True, eq=False)
class Calibration:
    """By default, that of a perfect instrument."""

    screen: Screen | None = None
    """For a scan that came without weights."""
    speed: float = 0.0
    """The share by which the stage turned further than stated."""
    suspected_speed: float = 0.0
    """One that only the rim of a swirling sample shows. It is not applied."""
    shifts: Doubles | None = None
    """``(view, 2)``: the rows and columns by which each view's picture is displaced."""
    flicker: Doubles | None = None
    """``(view, mode)``: how much each view has of the ``modes``."""
    modes: ChunkedArray | None = None
    spectrum: NoiseSpectrum | None = None
    focal_blur: float = 0.0
    """The standard deviation, in pixels, of a blur that leaves the noise white."""
    jumps: list[float] = field(default_factory=list)
    """The first instant after each jump of the sample."""
    findings: list[str] = field(default_factory=list)
    """A sentence for each of these."""

    @property
    def blur(self) -> Blur:
        """What is left of it in the ``applied`` scan."""
        if self.spectrum is None and not self.focal_blur:
            return None
        reach, frequencies = 3 + round(3 * self.focal_blur), np.arange(33) / 64
        focal = np.exp(-0.5 * (2 * np.pi * frequencies * self.focal_blur) ** 2)
        across = focal * (self.spectrum.remaining_blur(frequencies) if self.spectrum else 1)
        down = across if self.spectrum and self.spectrum.between_rows else focal
        taps = [scipy.fft.irfft(response)[np.arange(-reach, reach + 1)] for response in (down, across)]
        return tuple((row / row.sum()).tolist() for row in taps)

    def _rises(self, geometry: Geometry) -> Doubles | None:
        """Parallel rays stay in their slices only if views are resampled for these. All else goes in the geometry."""
        if self.shifts is None or geometry.mode == "cone" or not self.shifts[:, 0].any():
            return None
        return self.shifts * (1, 0)

    def changes_values(self, geometry: Geometry) -> bool:
        return bool(self.screen or self.modes or self.spectrum) or self._rises(geometry) is not None

    def geometry(self, stated: Geometry) -> Geometry:
        orbit = orbit_of(stated) if self.speed else None
        geometry = with_speed(stated, orbit, self.speed) if orbit else stated
        if self.shifts is None:
            return geometry
        return with_shifts(
            geometry, np.where((stated.mode == "cone", True), self.shifts, 0.0), of_sample=False
        )

    def applied(self, scan: Scan) -> Scan:
        """Its values are worked out as they are read."""
        if not self.changes_values(scan.geometry):
            is_moved = self.speed or self.shifts is not None
            return (
                Scan(scan.projections, self.geometry(scan.geometry), scan.times, scan.weights)
                if is_moved
                else scan
            )
        weights = (
            _as_array(Screened(ArrayFrames(scan.projections), self.screen)) if self.screen else scan.weights
        )
        frames: Frames = ArrayFrames(scan.projections, weights)
        if self.modes is not None and self.flicker is not None:
            frames = Steadied(frames, self.modes, self.flicker)
        if (rises := self._rises(scan.geometry)) is not None:
            frames = Straightened(frames, 0.0, rises)
            if weights is not None and weights.shape[1] > 1:
                weights = _as_array(RaisedWeights(Repeated(ArrayFrames(weights), frames.shape), rises[:, 0]))
        frames = Whitened(frames, self.spectrum) if self.spectrum else frames
        return Scan(_as_array(frames), self.geometry(scan.geometry), scan.times, weights)

    def save(self, store: Store) -> dict[str, Any]:
        """Return its entry in the header. The ``modes`` are in that store already."""
        tables = [name for name in _TABLES if getattr(self, name) is not None]
        for name in tables:
            write_table(store, name, getattr(self, name))
        parts = {
            name: asdict(part) if (part := getattr(self, name)) else None for name in ("screen", "spectrum")
        }
        return parts | {
            "speed": self.speed,
            "suspected_speed": self.suspected_speed,
            "focal_blur": self.focal_blur,
            "jumps": self.jumps,
            "tables": tables,
            "findings": self.findings,
        }

    @classmethod
    def load(cls, store: Store, facts: dict[str, Any] | None) -> "Calibration":
        if facts is None:
            return cls()
        return cls(
            screen=facts["screen"] and Screen(**facts["screen"]),
            speed=facts["speed"],
            suspected_speed=facts.get("suspected_speed", 0.0),
            modes=ChunkedArray.open(store, _MODES) if "flicker" in facts["tables"] else None,
            spectrum=facts["spectrum"] and NoiseSpectrum(**facts["spectrum"]),
            focal_blur=facts["focal_blur"],
            jumps=facts["jumps"],
            findings=facts["findings"],
            **{name: read_table(store, name) for name in facts["tables"]},
        )
