"""A band of a few binned rows, in windows of time: the sample of a scan on which its geometry is checked."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from redpsm3d_kernels.protocol import Doubles, Floats

from ..geometry.geometry import Geometry
from ..geometry.rays import azimuths, central_rays, filter_rows, usual_centre
from ..model.pacing import Pacing
from ..projector.operator import Operator
from ..projector.projection import adjoint, forward, operator_in_memory, quickest
from ..runtime.scheduling import Runner, available_cores
from ..scans.blocks import read_block, read_weights
from ..scans.preparation.extent import crop_and_bin
from ..scans.preparation.projections import binned
from ..scans.preparation.rotation import turned
from ..scans.scan import Scan

_COLUMNS = 256
_ROWS, FEWEST_ROWS = 12, 8  # of the band; and to show a shift along the rows
_SWEEPS = (4, 16)  # in a window
_SHORTEST_RUN = 0.7  # sweeps
_FEWEST_VIEWS, _FEWEST_COLUMNS = 32, 24  # in a sweep, and across
_BYTES_A_PIXEL, _PIXELS_AT_ONCE = 64, 1 << 20


@dataclass(frozen=True, eq=False)
class Window:
    views: NDArray[np.int64]
    """Their numbers in the scan, in the order of time. Views without a valid ray are left out."""
    geometry: Geometry
    images: Floats
    weights: Floats
    """From 0 to 1. They broadcast to the images."""
    sweeps: Doubles
    """How far the scan has got at each view, since the window's start."""
    turned: Doubles
    """Likewise the stage, in radians. It goes on through the views that are left out."""
    runs: NDArray[np.int64]
    """Of each view: how many pauses and jumps came before it."""
    runner: Runner

    @cached_property
    def angles(self) -> Doubles:
        return azimuths(self.geometry)

    def hats(self, spacing: float) -> Doubles:
        """``(view, knot)``: in each run, linear interpolation between knots so many sweeps apart, or a constant.

        A window's end can cut a run short. What is left of it then joins its neighbour.
        """
        cuts = np.flatnonzero(np.diff(self.runs)) + 1
        cuts = cuts[
            (self.sweeps[cuts] > _SHORTEST_RUN) & (self.sweeps[cuts] < self.sweeps[-1] - _SHORTEST_RUN)
        ]
        blocks = []
        for sweeps in np.split(self.sweeps, cuts):
            knots = np.linspace(sweeps[0], sweeps[-1], round(np.ptp(sweeps) / spacing) + 1)
            blocks.append(np.column_stack([np.interp(sweeps, knots, unit) for unit in np.eye(len(knots))]))
        return np.asarray(block_diag(*blocks))

    def operator(self, functions: Doubles) -> Operator:
        return quickest(operator_in_memory(self.geometry, functions, available_cores()))

    def fbp(self, operator: Operator, misfit: Floats) -> Floats:
        """A slightly smoothed FBP for each function of time, as a step that cannot diverge."""
        rays, density = operator.rays, operator.weights @ operator.weights.sum(axis=0)
        own, shared = rays.spectrum(1, operator.tiles.shape)
        shared[0], smoothing = rays.gain, np.exp(-0.5 * (2 * np.arange(len(own)) / len(own)) ** 2)
        rows = filter_rows(misfit, smoothing / (rays.gain + shared * density[:, None, None]))
        step = adjoint(operator, self.runner, rows)
        return step * np.float32(min(1.5 * np.vdot(misfit, rows) / (np.vdot(step, step) or 1), 1))

    def projected(self, operator: Operator, volumes: Floats) -> Floats:
        return forward(operator, self.runner, volumes)


@dataclass(frozen=True, eq=False)
class Band:
    scan: Scan
    rows: range
    binning: tuple[int, int]
    parts: list[NDArray[np.int64]]
    """The views of each window."""
    sweeps: Doubles
    """At each view of the scan."""
    runner: Runner
    starts: Sequence[float] = ()
    """The first instant after each pause or jump."""

    @classmethod
    def of(cls, scan: Scan, memory: int, runner: Runner) -> "Band | None":
        """Around the level rays. None unless the scan turns about an upright axis, with views enough to judge."""
        geometry, pacing = scan.geometry, Pacing.of(scan.geometry, scan.times)
        (height, columns), beams = geometry.detector_shape, central_rays(geometry)
        order = np.argsort(scan.times, kind="stable")
        sweeps = np.empty(len(order))
        sweeps[order] = np.interp(scan.times[order], pacing.instants, np.cumsum(pacing.progress))
        each, middle = len(order) / pacing.sweeps, usual_centre(geometry)[0]
        wander = np.ptp(geometry.vectors[:, 5]) / np.linalg.norm(geometry.vectors[0, 9:])
        is_upright = np.abs(beams[:, 2]).max() < 0.1 and wander < 4 and 0 <= middle <= height
        if (
            not is_upright
            or each < _FEWEST_VIEWS
            or columns < _FEWEST_COLUMNS
            or len(pacing.instants) < len(order) / 2
        ):
            return None
        across, room = -(-columns // _COLUMNS), memory / _BYTES_A_PIXEL / (each * min(columns, _COLUMNS))
        down = max(min(across, height // FEWEST_ROWS), 1)
        count = min(height // down, _ROWS if room >= _ROWS * min(_SWEEPS[0], pacing.sweeps) else 1)
        top = int(np.clip(round(middle - count * down / 2), 0, height - count * down))
        windows = math.ceil(pacing.sweeps / np.clip(room / count, *_SWEEPS))
        return cls(
            scan,
            range(top, top + count * down),
            (down, across),
            np.array_split(order, windows),
            sweeps,
            runner,
        )

    def binned(self, images: Floats) -> Floats:
        """Of the band's rows. An axis of length 1 stays."""
        return binned(images, *np.minimum(self.binning, images.shape[1:]).tolist())

    def _read(self, views: NDArray[np.int64]) -> tuple[Floats, Floats]:
        scan, rows = self.scan, slice(self.rows.start, self.rows.stop)
        step, ordered = (
            max(_PIXELS_AT_ONCE // (len(self.rows) * scan.geometry.detector_shape[1]), 1),
            np.sort(views),
        )
        runs = np.split(ordered, np.flatnonzero(np.diff(ordered // step)) + 1)

        def read(index: int) -> tuple[Floats, Floats]:
            region, wanted = (
                (slice(int(runs[index][0]), int(runs[index][-1]) + 1), rows),
                runs[index] - runs[index][0],
            )
            weights = (
                np.ones((1, 1, 1), "f4") if scan.weights is None else read_weights(scan.weights, 1, region)
            )
            images = read_block(scan.projections, scan.weights, region)[wanted]
            return self.binned(images), self.binned(weights[wanted % len(weights)])

        images, weights = (
            np.concatenate(part)[np.searchsorted(ordered, views)]
            for part in zip(*self.runner.map(read, len(runs)), strict=True)
        )
        return images, (weights / (weights.mean() or 1)).clip(max=1)

    def windows(self, geometry: Geometry) -> Iterator[Window]:
        """With the scan's ``geometry`` as it is known so far."""
        for views in self.parts:
            images, weights = self._read(views)
            if (counted := weights.any(axis=(1, 2))).sum() >= _FEWEST_VIEWS:
                angles = turned(azimuths(geometry[views]))[counted]
                views, small = views[counted], crop_and_bin(geometry[views[counted]], self.rows, self.binning)
                sweeps = self.sweeps[views] - self.sweeps[views[0]]
                runs = np.searchsorted(self.starts, self.scan.times[views], "right")
                yield Window(
                    views,
                    small,
                    images[counted],
                    weights[counted],
                    sweeps,
                    angles - angles[0],
                    runs,
                    self.runner,
                )
