"""A sample that jumps between tomograms."""

from functools import cache

import numpy as np
import pytest
import tifffile
from flawed import ANGLES, GRAINS, as_scan, calibrated, lines

import redpsm3d as rp

PLACES = np.array([(0, 0), (1.5, -1), (-0.5, 1), (1, 2), (1, 0.5)])  # x and y in each turn


def jumping(places):
    dx, dy = np.repeat(places, len(ANGLES) // len(places), axis=0).T
    return as_scan(lines(discs=[(x + dx, y + dy, *rest) for x, y, *rest in GRAINS]))


@cache
def solved():
    return rp.reconstruct(jumping(PLACES), basis="local", progress=False)


def test_the_jumps_are_found_and_not_taken_for_the_axis():
    found = calibrated(jumping(PLACES))
    assert found.jumps == [120, 240, 360, 480] and found.shifts is None


def test_one_along_the_beam_is_found_by_the_others():
    assert calibrated(jumping(PLACES * (1, 0) + np.outer([0, 1, 1, -1, 1], (0, 1)))).jumps == [
        120,
        240,
        360,
        480,
    ]


@pytest.mark.parametrize("steps, jumps", [("off", []), (200, [200, 400]), ("300", [300])])
def test_they_can_be_given(steps, jumps):
    assert calibrated(jumping(PLACES), steps=steps, shifts="off").jumps == jumps


@pytest.mark.parametrize("steps", [0, -3, 2.5, "many"])
def test_other_steps_are_refused(steps):
    with pytest.raises(rp.InputError, match="steps must be"):
        rp.reconstruct(jumping(PLACES), steps=steps)


def test_no_frame_blends_across_a_jump():
    before, last, first, after = (solved().frame(view) for view in (60, 119, 120, 180))
    jump = np.linalg.norm(after - before)
    assert max(np.linalg.norm(last - before), np.linalg.norm(first - after)) < 0.2 * jump


def test_the_displacement_has_the_jumps_and_no_strain():
    for view in (0, 119, 120, 239, 240, 420, 599):
        moved = np.median(solved().displacement(view, np.s_[0, 16:48, 16:48]), axis=(1, 2))
        np.testing.assert_allclose(moved[:0:-1], PLACES[view // 120], atol=0.1)
    assert np.median(np.abs(solved().strain(599, np.s_[0, 16:48, 16:48]))) < 0.005


def test_each_step_is_exported_as_one_volume_and_can_be_registered_to_the_first(tmp_path):
    plain, registered, match = (
        tifffile.imread(rp.export(solved(), tmp_path / f"{name}.tif", frames="steps", quantity=name))[
            :, 12:52, 12:52
        ]
        for name in ("value", "registered", "match")
    )
    assert len(plain) == 5 and registered.std(axis=0).mean() < 0.3 * plain.std(axis=0).mean()
    assert np.median(match) > 0.95


def test_an_axis_that_differs_between_the_steps_is_told_from_the_sample():
    (dx, dy), axis = np.repeat(PLACES, 120, axis=0).T, np.repeat([0.7, -0.6, 0.2, -0.8, 0.5], 120)
    found = calibrated(as_scan(lines(axis, discs=[(x + dx, y + dy, *rest) for x, y, *rest in GRAINS])))
    assert np.std(found.shifts[:, 1] - axis) < 0.12


def test_two_tomograms_are_kept_apart_at_the_defaults():
    scan = jumping(PLACES)
    result = rp.reconstruct(rp.Scan(scan.projections[:240], scan.geometry[:240]), progress=False)
    moved = np.median(result.displacement(120, np.s_[0, 16:48, 16:48]), axis=(1, 2))
    np.testing.assert_allclose(moved[:0:-1], PLACES[1], atol=0.1)
