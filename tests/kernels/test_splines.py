import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from redpsm3d_kernels.splines import correlate, cubic_at, quadratic_at

SHAPES = st.tuples(st.integers(1, 6), st.integers(1, 9), st.integers(1, 21))


def made(shape, points):
    """A volume, and positions in it and a little beyond."""
    random = np.random.default_rng([*shape, points])
    positions = random.uniform(-1, np.array(shape)[:, None], (3, points)).astype("f4")
    return random.normal(size=shape).astype("f4"), positions


def spline(volume, positions, order):
    inside = positions.clip(0, np.array(volume.shape)[:, None] - 1).astype(float)
    return ndimage.map_coordinates(np.pad(volume, 3, "edge"), inside + 3, order=order, prefilter=False)


@given(shape=SHAPES, points=st.integers(1, 70))
def test_cubic_splines_are_scipys_and_skip_what_is_not_wanted(shape, points):
    (volume, positions), wanted = made(shape, points), np.arange(points) % 3 * (np.arange(points) < 40)
    found = np.full((2, points), 7, "f4")
    cubic_at(np.stack([volume, -volume]), np.vstack([positions, wanted], dtype="f4"), found)
    expected = spline(volume, positions, 3)
    np.testing.assert_allclose(found, np.where(wanted, [expected, -expected], 7), atol=1e-5)


@given(shape=SHAPES, points=st.integers(1, 70), across_slices=st.booleans())
def test_quadratic_splines_and_their_slopes_are_scipys(shape, points, across_slices):
    volume, positions = made(shape, points)
    positions = positions.clip(0.01, np.array(shape)[:, None] - 1.01).clip(0).astype("f4")
    if across_slices:
        expected = [spline(volume, positions + step, 2) for step in (0, *1e-2 * np.eye(3)[:, :, None])]
    else:
        flat = [(volume[[round(at[0])]], at[:, None]) for at in positions.T]
        expected = [
            np.hstack([spline(v, at + step, 2) for v, at in flat])
            for step in (0, *1e-2 * np.eye(3)[:, :, None])
        ]
    found = quadratic_at(volume, positions, across_slices)
    np.testing.assert_allclose(found[0], expected[0], atol=1e-5)
    np.testing.assert_allclose(found[1:], np.subtract(expected[1:], expected[0]) / 1e-2, atol=0.05)


@given(shape=SHAPES, axis=st.integers(-3, 2), reach=st.integers(0, 8), mirrored=st.booleans())
def test_a_filter_along_an_axis_is_scipys(shape, axis, reach, mirrored):
    volume, taps = made(shape, 1)[0][..., ::-1], np.cos(np.arange(2 * reach + 1))
    expected = ndimage.correlate1d(volume, taps, axis, mode="reflect" if mirrored else "nearest")
    np.testing.assert_allclose(correlate(volume, taps, axis, mirrored), expected, atol=1e-5)
