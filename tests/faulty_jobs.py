"""One small job of each kind, for the tests that interrupt them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from long_scan import LOCAL, filling, movie, scan_of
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


def narrow(half_turns, rows):
    """Eight columns in parallel beam."""
    scan = scan_of(filling(1.3, 0.7 * half_turns), half_turns, 8.3, rows=rows)
    geometry = rp.Geometry.parallel(scan.geometry.angles, (rows, 8), 1.0)
    return rp.Scan(scan.projections.reshape(-1, rows, 8, 4).mean(axis=-1), geometry, scan.times)


def with_lost_rays():
    scan, weights = cone_scan(32, 8, 12, 9)[0], np.random.default_rng(0).random((108, 1, 8)) > 0.05
    return rp.Scan(np.where(weights, scan.projections, np.nan), scan.geometry, scan.times, weights)


CONE = LOCAL | {
    "iterations": 2,
    "motion": "off",
    "blur": 0.5,
    "shifts": 0.3 * np.sin(np.arange(216)).reshape(-1, 2),
}


def in_a_cone(settings):
    return settings["piece"] == [8, 16] and any("shifts" in finding for finding in settings["findings"])


JOBS = {
    "global": Job(
        lambda: ball()[0],
        QUICK | {"rank": 2, "temporal_dim": 3, "tile": 12, "iterations": 2},
        lambda settings: settings["basis"] == "dct",
    ),
    "cone": Job(with_lost_rays, CONE, in_a_cone, partial(small_pieces, knots=8)),  # two slabs of two windows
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
