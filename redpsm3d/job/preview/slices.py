"""One slice of a scan by FBP and as a draft. It reads one row in a few half turns, whatever the scan's size."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Floats

from ...constants import TUNED
from ...geometry.geometry import Geometry, regrid_detector
from ...model.pacing import Pacing
from ...options import Options
from ...projector.fbp import windowed_fbp
from ...results.excerpt import shown
from ...runtime.progress import Reporter
from ...scans.blocks import read_weights
from ...scans.scan import Scan, on_geometry
from ...tuning.reduction import averaging, coarser
from ..run import run_job

_SWEEPS, _FBP_SWEEPS = 8, 2  # that are read for a draft, and at each end
_DRAFTED_EDGE = 384  # voxels; a wider slice is binned for its drafts
_CLOSE_EDGE = 192


@dataclass(frozen=True, eq=False)
class OneSlice:
    row: Scan
    """Of one row, wherever it lies."""
    geometry: Geometry
    """Of that row as a slice of its own."""

    @cached_property
    def _places(self) -> NDArray[np.float64]:
        """Of the views, in sweeps."""
        pacing = Pacing.of(self.geometry, self.row.times)
        return np.asarray(pacing.local_clock(pacing.sweeps).phase(self.row.times) * pacing.sweeps)

    def _held(self, middle: float, sweeps: int) -> Scan:
        """So many sweeps around this share of the scan, in memory."""
        count = np.ceil(self._places.max())
        first = np.clip(round(middle * count - sweeps / 2), 0, max(count - sweeps, 0))
        views = np.flatnonzero((first <= self._places) & (self._places < first + sweeps))
        span, own = (slice(int(views[0]), int(views[-1]) + 1), slice(0, 1)), views - views[0]
        lines, weights = np.asarray(self.row.projections[span])[own], None
        if self.row.weights is not None:
            weights = read_weights(self.row.weights, 1, span)
            weights = weights[own % len(weights)]
        return Scan(lines, self.geometry[views], self.row.times[views], weights)

    @cached_property
    def middle(self) -> Scan:
        return self._held(0.5, _SWEEPS)

    @property
    def time(self) -> float:
        return float(np.sort(self.middle.times)[len(self.middle.times) // 2])

    def sinogram(self) -> Floats:
        return shown(self._held(0, _FBP_SWEEPS).projections[:, 0])

    def ends(self) -> list[tuple[float, Floats]]:
        """FBP early and late, with their times."""
        scans = [self._held(end, _FBP_SWEEPS) for end in (0, 1)]
        times = [
            float(np.quantile(scan.times, share, method="nearest"))
            for scan, share in zip(scans, (0.25, 0.75), strict=True)
        ]
        return [(time, shown(windowed_fbp(scan, time, 0))) for scan, time in zip(scans, times, strict=True)]

    def with_axis_moved(self, columns: float) -> Floats:
        """The middle of the slice by FBP, at full resolution."""
        geometry = regrid_detector(self.middle.geometry, (0, -columns), self.geometry.detector_shape)
        box = [
            slice(max(size - _CLOSE_EDGE, 0) // 2, (size + _CLOSE_EDGE) // 2)
            for size in geometry.volume_shape[1:]
        ]
        return shown(windowed_fbp(on_geometry(self.middle, geometry), self.time, (0, *box)))

    @property
    def binning(self) -> int:
        return -(-max(self.geometry.volume_shape) // _DRAFTED_EDGE)

    @cached_property
    def _binned(self) -> Scan:
        scan = self.middle
        if self.binning == 1:
            return scan
        geometry = coarser(scan.geometry, self.binning)
        across = averaging(geometry.detector_shape[1], scan.geometry.detector_shape[1]).T
        if scan.weights is None:
            return Scan(scan.projections @ across, geometry, scan.times)
        weights = np.broadcast_to(scan.weights, scan.projections.shape)
        sums = np.where(weights > 0, scan.projections * weights, 0) @ across, weights @ across
        return Scan(sums[0] / np.where(sums[1] > 0, sums[1], 1), geometry, scan.times, sums[1])

    def draft(self, options: Options, strength: float) -> Floats:
        """With those of the job's ``options`` that a part of the scan can take."""
        kept = {
            name: getattr(options, name)
            for name in ("denoiser", "nonnegative", "speed", "memory", "workers", "device")
        }
        kept |= {
            name: "off"
            for name in ("shifts", "blur")
            if isinstance(value := getattr(options, name), str) and value == "off"
        }
        own = Options(**kept, effort="draft", strength=strength, motion="off")
        if np.ptp(self._places) > TUNED.local.fewest_knots - 1 and options.basis in ("auto", "local"):
            own = replace(own, basis="local")
        return shown(run_job(self._binned, None, own, Reporter(False)).frame(self.time, 0))
