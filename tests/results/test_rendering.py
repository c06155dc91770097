"""Rendering in pieces and lazily."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stored_results import movie_of, smooth_field, stored_result

from redpsm3d.model.motion import pieces
from redpsm3d.model.motion.field import Deformation
from redpsm3d.model.motion.render import carry, displacement, source_region
from redpsm3d.results.report.preview import Preview
from redpsm3d.storage.tiling import shape_of, whole

SHAPE = (70, 60, 50)


@pytest.fixture(scope="module", params=[0.0, 0.25], ids=["swaying", "drifting"])
def carried(request, tmp_path_factory):
    """A result, and its last frame and displacement from one pass over the whole volume."""
    path = tmp_path_factory.mktemp("carried")
    result = stored_result(path, SHAPE, field=smooth_field(0.02, request.param), tile=32)
    movie, all_of_it = result._movie, whole(SHAPE)
    first, last = movie.clock.phases[[0, -1]]
    reference = np.tensordot(movie.weights(4.0)[0], movie.spatial.read(), 1).astype(np.float32)
    frame = carry(reference, movie.motion, last, SHAPE, all_of_it)
    return result, frame, displacement(movie.motion, first, last, SHAPE, all_of_it)


@given(
    corner=st.tuples(*(st.integers(0, size - 1) for size in SHAPE)),
    edges=st.tuples(*[st.sampled_from([1, 5, 30])] * 3),
)
def test_a_piece_with_its_local_halo_equals_that_part_of_the_whole(carried, corner, edges):
    result, frame, moved = carried
    region = tuple(slice(start, start + edge) for start, edge in zip(corner, edges, strict=True))
    np.testing.assert_allclose(result.frame(4, region), frame[region], atol=5e-3)
    voxels = result.displacement(4, region) / np.reshape(result.geometry.voxel_size, (3, 1, 1, 1))
    np.testing.assert_allclose(voxels, moved[:, *region], atol=5e-3)


def test_pieces_stay_small_when_a_huge_volume_moves_far():
    shape, region = (2048,) * 3, np.s_[1000:1001, 500:1500, 500:1500]
    motion = Deformation(smooth_field(0.01, 0.05), 0.0)
    found = list(pieces.local_pieces(motion, 0.99, shape, region))
    sources = [math.prod(shape_of(source_region(local, shape, moved))) for _, local, moved in found]
    assert sum(math.prod(shape_of(piece)) for piece, _, _ in found) == 1000**2
    assert 80 * max(sources) <= pieces.CARRY_BYTES
    assert sum(sources) < 0.2 * math.prod(shape_of(source_region(motion, shape, region)))


@pytest.mark.parametrize("parts", [1, 2])
def test_the_dask_array_equals_the_frames(tmp_path, parts):
    result = stored_result(tmp_path, parts=parts)
    lazy, movie = pickle.loads(pickle.dumps(result.to_dask())), movie_of(result)
    assert lazy.dtype == movie.dtype
    for index in (..., np.s_[3, 4], np.s_[::-2, :, 5, 1:9:3], np.s_[[0, 3], 2:2], np.s_[1, None, [1, 5]]):
        np.testing.assert_array_equal(lazy[index].compute(), movie[index])


def test_the_dask_array_of_a_huge_result_reads_nothing(tmp_path):
    lazy = stored_result(tmp_path, (2048,) * 3, range(3000), fill=False).to_dask()
    assert lazy.shape == (3000, 2048, 2048, 2048)
    assert math.prod(lazy.chunksize) * 4 <= 16 << 20


def test_a_sampled_preview_follows_the_full_result(carried):
    result, frame, moved = carried
    preview = Preview.of(result, (35, 30, 25), edge=45)
    picks = np.ix_(*preview.picks[1:])
    assert np.median(np.abs(preview.section(4.0, 0) - frame[preview.voxel(0)][picks])) < 0.1
    expected = moved[:, preview.voxel(0), *picks] * np.reshape(result.geometry.voxel_size, (3, 1, 1))
    assert np.abs(preview.displacement(4.0, 0) - expected).mean() < 0.05 * np.abs(expected).mean()
    np.testing.assert_array_equal(preview.basis(1), result._movie.spatial[1, preview.voxel(0)][picks])
