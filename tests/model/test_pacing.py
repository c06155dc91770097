import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import redpsm3d as rp
from redpsm3d.model.pacing import Pacing
from redpsm3d.model.temporal import TemporalBasis

TURNING = np.arange(1000) * np.pi / 100  # ten half turns


def pacing(angles, times=None, **geometry):
    times = np.arange(len(angles), dtype=float) if times is None else times
    return Pacing.of(rp.Geometry.parallel(angles, (1, 64), **geometry), times)


def views_of_knots(paced):
    return TemporalBasis("local", paced.sweeps)(paced.local_clock(paced.sweeps).phases).sum(axis=0)


def test_a_steady_rotation_gets_a_knot_each_half_turn():
    paced = pacing(TURNING, np.arange(1000) * 0.02)
    np.testing.assert_allclose(views_of_knots(paced), [100] * 10)
    assert paced.resolution(paced.local_clock(10), 10) == pytest.approx((0.5, 2.0))
    assert paced.resolution(paced.global_clock(), 5) == pytest.approx((1.0, 4.0))


def test_no_knot_spans_a_pause_between_tomograms():
    times = np.arange(1000) + 5000.0 * (np.arange(1000) // 100)
    paced = pacing(TURNING % np.pi, times)
    weights = TemporalBasis("local", paced.sweeps)(paced.local_clock(paced.sweeps).phases)
    np.testing.assert_array_equal(weights, np.eye(10).repeat(100, axis=0))


def test_dropped_frames_waste_no_knots():
    kept = np.r_[:300, 700:1000]
    np.testing.assert_allclose(
        views_of_knots(pacing(TURNING[kept], kept.astype(float))), [100] * 6, rtol=0.05
    )


def test_a_slow_reference_scan_counts_as_its_rotation():
    angles = np.r_[np.arange(400) * np.pi / 400, TURNING]
    paced = pacing(angles, np.r_[np.arange(400) * 0.5, 3600 + np.arange(1000) * 0.01])
    np.testing.assert_allclose(views_of_knots(paced), [400] + [100] * 10, rtol=0.01)
    assert paced.global_clock().phases[400] < 0.4


def test_scattered_angles_and_an_offset_axis_need_more_for_a_knot():
    assert pacing(rp.golden_angles(320)).sweeps == 20
    assert pacing(TURNING, center=6.0).sweeps == 5


def test_whole_tomograms_at_one_time_are_the_knots():
    paced = pacing(TURNING, np.arange(1000) // 200 * 7.0)
    np.testing.assert_allclose(paced.local_clock(paced.sweeps).phases, (np.arange(5) + 0.5) / 5)


@given(seed=st.integers(0, 999), views=st.integers(1, 300), knots=st.integers(1, 30))
def test_any_timing_gives_phases_in_order_and_weights_that_add_up_to_one(seed, views, knots):
    random = np.random.default_rng(seed)
    times = np.cumsum(random.choice([0, 1, 1.3, 500], views, p=(0.2, 0.5, 0.28, 0.02)))
    paced = pacing(np.cumsum(random.choice([0, 0.1, 2], views)) % np.pi, times)
    for clock in (paced.local_clock(knots), paced.global_clock()):
        assert (np.diff(clock.phases) >= 0).all() and clock.phases[0] > 0 and clock.phases[-1] < 1
        weights = TemporalBasis("local", knots)(clock.phases)
        assert weights.min() >= 0 and np.allclose(weights.sum(axis=1), 1)
        assert np.isfinite(paced.resolution(clock, knots)).all()
