"""One small job of each kind, for the tests that interrupt them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from long_scan import LOCAL, filling, movie, scan_of
from sliding_grains import sliding_scan
from small import QUICK, ball

import redpsm3d as rp


@dataclass
class Job:
    make_scan: Callable[[], rp.Scan]
    options: dict
    is_of_its_kind: Callable[[dict], bool]

    @cached_property
    def scan(self):
        return self.make_scan()

    def run(self, path=None, scan=None, **options):
        result = rp.reconstruct(scan or self.scan, path, **{"progress": False} | self.options | options)
        assert self.is_of_its_kind(result.settings)
        return result

    @cached_property
    def uninterrupted(self):
        return self.run()

    def error(self, result):
        """The largest difference from the uninterrupted frames and residuals, relative to their size."""
        pairs = zip(answer(result), answer(self.uninterrupted), strict=True)
        return float(np.max([np.abs(found - wanted).max() / np.abs(wanted).max() for found, wanted in pairs]))


def answer(result):
    return movie(result, 5), np.array([entry["residual"] for entry in result.history])


def narrow(half_turns, rows, drift=0.0):
    """Eight columns in parallel beam. Rows that drift keep it from being cut into slabs."""
    scan = scan_of(filling(1.3, 0.7 * half_turns), half_turns, 8.3, rows=rows)
    vectors = rp.Geometry.parallel(scan.geometry.angles, (rows, 8), 1.0).vectors.copy()
    vectors[:, 5] += np.linspace(0, drift, len(vectors))
    geometry = rp.Geometry.from_vectors(vectors, (rows, 8), (rows, 8, 8), mode="parallel")
    return rp.Scan(scan.projections.reshape(-1, rows, 8, 4).mean(axis=-1), geometry, scan.times)


def in_a_fan():
    """Grains that slide, at half the size. In parallel beam their paths would never be stored."""
    scan = sliding_scan()
    views, times = scan.projections[:360].reshape(360, 1, -1, 2).mean(axis=-1), scan.times[:360]
    fan = rp.Geometry.cone(np.pi * times, views.shape[1:], 4.0, source_to_axis=4000, source_to_detector=8000)
    return rp.Scan(views, fan, times)


JOBS = {
    "global": Job(
        lambda: ball()[0],
        QUICK | {"rank": 2, "temporal_dim": 3, "tile": 12, "iterations": 2},
        lambda settings: settings["basis"] == "dct",
    ),
    "long": Job(  # two windows of time, which iterate together
        lambda: narrow(44, 2, drift=0.4),
        LOCAL,
        lambda settings: settings["rank"] > 40 and not settings["piece"],
    ),
    "slabs": Job(
        lambda: narrow(4, 44), LOCAL | {"iterations": 2}, lambda settings: settings["piece"][1] == 15
    ),
    "paths": Job(in_a_fan, LOCAL | {"iterations": 6}, lambda settings: settings["follows_motion"]),
    "motion": Job(
        lambda: ball(12, 16)[0],
        QUICK | {"rank": 2, "motion": "on", "iterations": 2},
        lambda settings: settings["motion"] == "on",
    ),
}
