import numpy as np
import pytest

from redpsm3d.scans.preparation.screening import Screen


def chords(radius, middle=0):
    """Through a disc, with a peak of 1."""
    return np.sqrt((1 - ((np.arange(96) - 47.5 - middle) / radius) ** 2).clip(0)) + np.zeros((32, 1, 1))


@pytest.mark.parametrize("peak", [6, 8, 12, 18])
@pytest.mark.parametrize("noise", [0.003, 0.01, 0.03])
def test_a_sample_in_other_units_is_not_taken_for_metal(peak, noise):
    views = chords(20)
    assert not Screen.looks_counted(peak * (views + np.random.default_rng(0).normal(0, noise, views.shape)))


@pytest.mark.parametrize("pin", [0, 6, 15])
def test_the_noise_of_photons_is_recognised_beside_metal(pin):
    counts = np.random.default_rng(0).poisson(3000 * np.exp(-1.5 * chords(40) - pin * chords(5, 10)))
    assert Screen.looks_counted(-np.log(counts.clip(0.5) / 3000))
