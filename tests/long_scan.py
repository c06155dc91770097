"""Small scans of many half turns, from exact chords of discs."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import redpsm3d as rp
from redpsm3d.constants import TUNED
from redpsm3d.job import planning
from redpsm3d.job.piece_store import PieceStore

SIZE, SCALE = 32, 0.05
ROCK = (0, 0, 14.5)
PORES = [(-7, -4, 3.5), (5, 6, 4), (6, -6, 3), (-4, 7, 2.5)]  # x, y, radius
LOCAL = {"basis": "local", "strength": 1, "detector_sharpness": 0, "iterations": 3, "progress": False}


def filling(*moments):
    """Each pore fills at its moment, in half turns."""
    return lambda time: [0.7 * (time > moment) for moment in (*moments, *[np.inf] * len(PORES))[: len(PORES)]]


def truth(fill, time):
    y, x = np.indices((SIZE, SIZE)) - (SIZE - 1) / 2
    discs = zip([ROCK, *PORES], [1, *np.subtract(fill(time), 1)], strict=True)
    return (
        SCALE * sum(value * (r + 0.5 - np.hypot(x - a, y - b)).clip(0, 1) for (a, b, r), value in discs)[None]
    )


def scan_of(fill, half_turns=16, views=26.3, noise=0.05, rows=1, seed=0):
    """Times are in half turns. The angles do not repeat, unless ``views`` is whole."""
    times = np.arange(round(half_turns * views)) / views
    values, lines = np.array([[1, *np.subtract(fill(time), 1)] for time in times]), 0
    edges = np.arange(SIZE + 1) - SIZE / 2
    for (x, y, r), value in zip([ROCK, *PORES], values.T, strict=True):
        u = ((edges - (y * np.cos(np.pi * times) - x * np.sin(np.pi * times))[:, None]) / r).clip(-1, 1)
        lines += value[:, None] * r**2 * np.diff(u * np.sqrt(1 - u**2) + np.arcsin(u))
    measured = SCALE * lines[:, None] + np.random.default_rng(seed).normal(0, noise, (len(times), rows, SIZE))
    return rp.Scan(measured.astype("f4"), rp.Geometry.parallel(np.pi * times, (rows, SIZE), 1.0), times)


@cache
def drainage(half_turns=16, rows=1):
    fill = filling(4.3, 7.5, 10.9)
    return scan_of(fill, half_turns, rows=rows), fill


def movie(result, count=9):
    return np.array([result.frame(time) for time in np.linspace(result.times[0], result.times[-1], count)])


@cache
def cone_scan(rows, columns, half_turns, views):
    """Blobs in a cylinder, half of which vanish half way. Times are in half turns. Also returns the truth."""
    times, random = np.arange(half_turns * views) / views, np.random.default_rng(0)
    geometry = rp.Geometry.cone(
        np.pi * times, (rows, columns), 2.0, source_to_axis=8 * columns, source_to_detector=16 * columns
    )
    blobs = ndimage.gaussian_filter(random.normal(size=geometry.volume_shape), 2)
    tube = np.hypot(*np.indices((columns, columns)) - (columns - 1) / 2) < 0.45 * columns
    before, after = (SCALE * tube * (1 - 0.6 * (blobs > blobs.std() * level)) for level in (0.3, 0.9))
    late = times > 0.45 * half_turns
    lines = np.concatenate([rp.project(before, geometry[~late]), rp.project(after, geometry[late])])
    scan = rp.Scan(lines + random.normal(0, 0.02, lines.shape).astype("f4"), geometry, times)
    return scan, lambda time: after if time > 0.45 * half_turns else before


def small_pieces(monkeypatch, knots=48):
    """Cut a small scan as a large one would be."""
    monkeypatch.setattr("redpsm3d.solver.local.slabs._LARGEST_PIECE", 0)
    monkeypatch.setitem(vars(TUNED.local), "window_knots", (knots, knots))


def stopped_in_the_store(monkeypatch, iterations, job):
    """Run the ``job`` until its first piece has a checkpoint of so many iterations."""
    leave_note = PieceStore.leave_note

    def stopping(store, index, name, content):
        leave_note(store, index, name, content)
        if len(content["history"]) == iterations:
            raise KeyboardInterrupt

    in_the_store(monkeypatch)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(PieceStore, "leave_note", stopping)
        job()


def in_the_store(monkeypatch):
    """As if no piece fitted in memory."""
    monkeypatch.setattr(
        planning, "_fitted_piece", lambda demand, _, *rest: (planning.fitted(demand, *rest), 0, 1)
    )
