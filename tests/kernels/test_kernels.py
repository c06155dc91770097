"""What the conformance suite cannot reach: huge offsets, and other processors' code."""

import os
import platform
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from analytic import VIEWS, relative_error, tigre
from hypothesis import given
from hypothesis import strategies as st

import redpsm3d as rp
from redpsm3d.geometry.geometry import regrid_volume
from redpsm3d.projector.operator import Partials
from redpsm3d.projector.projection import as_stored, operator_in_memory
from redpsm3d.storage.stores import MemoryStore


def project_tile(operator, index, values):
    partials = Partials(MemoryStore(), "partials")
    operator.tile(index).forward(values, partials)
    return operator.sum_block(partials, 0)


def test_offsets_beyond_32_bits_within_a_tile(tmp_path):
    """The last of many basis volumes lies past element 2³¹ of a sparse file."""
    geometry = rp.Geometry.parallel([0.3], (16, 512))
    rank, volume = 520, np.random.default_rng(0).random(geometry.volume_shape, np.float32)
    tile = np.asarray(np.memmap(tmp_path / "tile", np.float32, "w+", shape=(rank, *volume.shape)))
    assert tile[:-1].size > 2**31
    tile[-1] = volume
    operator = operator_in_memory(geometry, np.eye(rank)[-1:], 1, tile=volume.shape)
    views = project_tile(operator, 0, tile)
    assert relative_error(views, rp.project(volume, geometry)) < 1e-4
    operator.tile(0).back(tile, as_stored(views))
    assert relative_error(tile[-1] - volume, rp.backproject(views, geometry)) < 1e-4


@given(
    pixel=st.sampled_from([1, 0.4, 1.7]),
    shift=st.sampled_from([0, 3, 0.5, -7.3]),
    shape=st.tuples(st.integers(6, 40), st.integers(1, 20), st.integers(1, 20)),
)
def test_level_rays_give_the_answer_of_the_general_path(pixel, shift, shape):
    fast = operator_in_memory(
        tigre("parallel", pixel, voxels=shape, offDetector=(shift, 1)), np.ones((VIEWS, 1)), 1
    )
    assert fast.rays.layout == "upright"
    general = replace(fast, rays=replace(fast.rays, layout="general"))
    values = np.random.default_rng(0).random((1, *shape), np.float32)
    assert relative_error(project_tile(fast, 0, values), project_tile(general, 0, values)) < 1e-4


def test_the_last_tile_of_a_volume_beyond_32_bits():
    huge = rp.Geometry.cone(
        [0.7], (2200, 2200), 2.0, source_to_axis=3e4, source_to_detector=6e4, volume_shape=(2048,) * 3
    )
    operator = operator_in_memory(huge, np.ones((1, 1)), 1, tile=(16, 16, 16))
    values = np.random.default_rng(0).random((1, 16, 16, 16), np.float32)
    tile = operator.tile(len(operator.tiles) - 1)
    [(_, windows)] = tile._batches
    (_, top, left), (rows, columns) = windows.places[0], windows.shape
    partials = Partials(MemoryStore(), "partials")
    tile.forward(values, partials)
    [found] = partials.store.values.values()
    alone = rp.project(values[0], regrid_volume(huge, (16, 16, 16), 1, (1016, 1016, 1016)))
    assert relative_error(found, alone[:, top : top + rows, left : left + columns]) < 1e-3
    assert found.sum() == pytest.approx(alone.sum(), rel=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 features")
@pytest.mark.parametrize("features", ["+avx2,+fma", ""])
def test_the_paths_for_processors_without_avx512(tmp_path, features):
    """With no features, the code is the plain gather that ARM gets too."""
    from numba.core.codegen import get_host_cpu_features

    if features and "+avx2" not in get_host_cpu_features():
        pytest.skip("this processor has no AVX2")
    if features and "+avx512f" not in get_host_cpu_features():
        pytest.skip("AVX2 is this processor's own path, which all other tests take")
    chosen = "(cpu and circular and (exact_line or is_the_adjoint) and not motion) or shipped_pytorch"
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "-p",
            "no:cacheprovider",
            Path(__file__).parents[1] / "projector" / "test_projector.py",
            Path(__file__).parents[1] / "priors" / "test_priors.py",
            "-k",
            chosen,
        ],
        env=os.environ
        | {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert "14 passed" in done.stdout, done.stdout
