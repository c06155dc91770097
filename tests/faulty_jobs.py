"""One small job of each kind, for the tests that interrupt them."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pytest
from long_scan import LOCAL, cone_scan, filling, in_the_store, movie, scan_of, small_pieces
from sliding_grains import sliding_scan
from small import QUICK, ball

import redpsm3d as rp


@dataclass
class Job:
    make_scan: Callable[[], rp.Scan]
    options: dict
    is_of_its_kind: Callable[[dict], bool]
    planned: Callable[[pytest.MonkeyPatch], None] = lambda _: None

    @cached_property
    def scan(self):
        return self.make_scan()

    def run(self, path=None, scan=None, **options):
        with pytest.MonkeyPatch.context() as patch:
            self.planned(patch)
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


def notes_in(path):
    """What the pieces of unfinished slabs have left: how many notes, of how many iterations."""
    notes = [json.loads(note.read_text()) for note in path.glob("generations/*/pieces/*/*.json")]
    return sum(len(note.get("history", [0])) for note in notes)


def narrow(half_turns, rows):
    """Eight columns in parallel beam."""
    scan = scan_of(filling(1.3, 0.7 * half_turns), half_turns, 8.3, rows=rows)
    geometry = rp.Geometry.parallel(scan.geometry.angles, (rows, 8), 1.0)
    return rp.Scan(scan.projections.reshape(-1, rows, 8, 4).mean(axis=-1), geometry, scan.times)


def with_lost_rays():
    scan, weights = cone_scan(32, 8, 12, 9)[0], np.random.default_rng(0).random((108, 1, 8)) > 0.05
    return rp.Scan(np.where(weights, scan.projections, np.nan), scan.geometry, scan.times, weights)


def in_a_fan():
    """Grains that slide, at half the size."""
    scan = sliding_scan()
    views, times = scan.projections[:360].reshape(360, 1, -1, 2).mean(axis=-1), scan.times[:360]
    fan = rp.Geometry.cone(np.pi * times, views.shape[1:], 4.0, source_to_axis=4000, source_to_detector=8000)
    return rp.Scan(views, fan, times)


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
    "paths": Job(
        in_a_fan, LOCAL | {"iterations": 6}, lambda settings: settings["follows_motion"], in_the_store
    ),
    "motion": Job(
        lambda: ball(12, 16)[0],
        QUICK | {"rank": 2, "motion": "on", "iterations": 2},
        lambda settings: settings["motion"] == "on",
    ),
}
