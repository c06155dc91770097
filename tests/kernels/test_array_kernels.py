"""The kernels that know no geometry, beside NumPy and SciPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from redpsm3d_kernels import memory
from redpsm3d_kernels.mixing import mix
from redpsm3d_kernels.products import inner
from redpsm3d_kernels.windows import soften

MEGA = 1 << 20


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


@given(
    channels=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    shape=st.tuples(st.integers(1, 3), st.integers(1, 4), st.integers(1, 150)),
    margin=st.integers(0, 2),
    adding=st.booleans(),
    lowest=st.sampled_from([-np.inf, 0]),
    scale=st.sampled_from([None, None, 1, -1, 0.5]),
)
def test_mixing_is_a_matrix_product_and_stays_in_its_part(channels, shape, margin, adding, lowest, scale):
    channels = channels[:1] * 2 if scale else channels
    matrix = scale * np.eye(*channels) if scale else np.triu(noise(*channels), -1)
    part = (slice(None), *(slice(margin, margin + n) for n in shape))
    target, source = (noise(count, *np.add(shape, 2 * margin), seed=i) for i, count in enumerate(channels))
    expected = target.copy()
    expected[part] = np.tensordot(matrix, np.maximum(source[part], lowest), 1) + adding * target[part]
    mix(matrix, source[part], target[part], adding, lowest)
    np.testing.assert_allclose(target, expected, atol=1e-5)


def test_mixing_hides_no_nan():
    source, target = np.full((1, 1, 1, 21), np.nan, np.float32), np.zeros((1, 1, 1, 21), np.float32)
    mix(np.eye(1), source, target, False, 0)
    assert np.isnan(target).all()


@given(counts=st.tuples(st.integers(1, 5), st.integers(1, 5)), voxels=st.integers(1, 20_000))
def test_inner_products(counts, voxels):
    a, b = (1 + noise(count, 1, voxels, seed=i) for i, count in enumerate(counts))
    exact, weights = a[:, 0].astype(float) @ b[:, 0].T, np.tril(noise(*counts))
    np.testing.assert_allclose(inner(a, b), exact, rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(inner(a, b, weights), exact * weights, rtol=1e-6, atol=1e-5)


@given(shape=st.tuples(st.integers(1, 9), st.integers(1, 50)), radii=st.tuples(*[st.integers(0, 4)] * 2))
def test_softening_is_a_mirrored_filter(shape, radii):
    windows = expected = noise(2, *shape)
    filters = [(taps := noise(2 * radius + 1)) + taps[::-1] for radius in radii]
    for axis, taps in enumerate(filters, 1):
        expected = ndimage.correlate1d(expected, taps, axis, mode="reflect")
    soften(windows, *filters)
    np.testing.assert_allclose(windows, expected, atol=1e-4)


def test_memory_is_reused_only_when_its_last_view_is_gone():
    with memory.recycling():
        first = memory.empty(2, MEGA)
        first[:] = 1
        place, view = first.ctypes.data, first[1, 5:].view(np.uint8)
        del first
        other = memory.zeros(2, MEGA)
        assert not np.shares_memory(other, view) and view.any()
        del view
        again = memory.zeros(2 * MEGA - 7)
        assert again.ctypes.data == place and not again.any()


@given(sizes=st.lists(st.integers(1, 6), min_size=1, max_size=12), kept=st.integers(1, 3))
def test_recycling_holds_no_more_than_was_once_in_use(sizes, kept):
    with memory.recycling():
        live, most = [], 0
        for size in sizes:
            live = [*live[-kept:], memory.empty(size * MEGA)]
            most = max(most, sum(array.nbytes for array in live))
            del live[:-kept]
            assert sum(len(block) for block, _ in memory._RECYCLER.blocks) <= most
    assert not memory._RECYCLER.blocks
