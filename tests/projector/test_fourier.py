"""The Fourier route: the conformance suite's checks wherever it applies, and that the planner takes it."""

import numpy as np
import pytest
from analytic import ANGLES, GEOMETRIES, blob_integrals, blob_volume, relative_error, tigre
from conformance import assert_adjoint, dot, make_operator, noise
from hypothesis import given
from hypothesis import strategies as st
from long_scan import drainage, movie
from scipy.ndimage import gaussian_filter

import redpsm3d as rp
from redpsm3d.geometry.geometry import regrid_detector
from redpsm3d.geometry.rays import Rays
from redpsm3d.projector import fourier_route
from redpsm3d.projector.fourier_route import SliceStacks, is_faster
from redpsm3d.projector.projection import adjoint, forward, quickest
from redpsm3d.storage.tiling import Grid

LEVEL = {name: geometry for name, geometry in GEOMETRIES.items() if Rays.of(geometry).level}
LEVEL["upside-down"] = regrid_detector(tigre("parallel", offDetector=(1.4, 2)), (34, 44), (34, 44), (-1, -1))


def fourier(geometry, rank=1, slices=None, batch=None):
    operator, shape = make_operator(geometry, "cpu", rank), geometry.projection_shape
    blocks = Grid(shape, (batch or shape[0], min(slices or 99, shape[1]), shape[2]))
    return operator.by_fourier_route(
        SliceStacks(rank, slices or geometry.volume_shape[0], blocks, blocks.box[0], 0)
    )


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(fourier_route, "_LEAST_WORK", 0)
    monkeypatch.setattr(fourier_route, "_TILES_THIN", 1e9)
    monkeypatch.setattr(fourier_route, "_TILES_TALL", 1e9)


def blurred(result):
    """The routes differ in the finest noise."""
    return gaussian_filter(movie(result), (0, 0, 1.5, 1.5))


def test_it_applies_to_level_parallel_rays_alone():
    kinds = {tuple(name.split("-")[:2]) for name in LEVEL} - {("upside", "down")}
    assert kinds == {
        ("parallel", kind) for kind in ("circular", "offsets", "helical", "unequal", "slice", "three")
    }


@pytest.mark.parametrize("name", LEVEL)
def test_it_matches_exact_integrals_and_the_tile_kernels(name, runner):
    geometry = LEVEL[name]
    volume = blob_volume(geometry)[None]
    found = forward(fourier(geometry), runner, volume)
    assert max(map(relative_error, found, blob_integrals(geometry))) < 0.025
    assert relative_error(found, forward(make_operator(geometry, "cpu"), runner, volume)) < 0.004


@pytest.mark.parametrize("name", LEVEL)
def test_the_adjoint_is_exact_and_slabs_and_batches_change_nothing(name, runner):
    geometry = LEVEL[name]
    one, many = fourier(geometry, 3), fourier(geometry, 3, slices=2, batch=3)
    assert_adjoint(many, runner)
    volumes, views = noise((3, *geometry.volume_shape)), noise(geometry.projection_shape)
    assert relative_error(forward(many, runner, volumes), forward(one, runner, volumes)) < 1e-4
    assert relative_error(adjoint(many, runner, views), adjoint(one, runner, views)) < 1e-4


@given(
    shape=st.tuples(st.sampled_from([1, 7]), *[st.integers(1, 70)] * 2),
    pixel=st.floats(0.15, 6),
    offset=st.floats(-60, 60),
)
def test_odd_sizes_and_far_offsets_stay_adjoint_and_nothing_wraps_around(shape, pixel, offset, runner):
    geometry = tigre("parallel", pixel, voxels=shape, offDetector=(0, offset))
    volumes, views = np.ones((1, *shape), np.float32), np.abs(noise(geometry.projection_shape))
    found, tiled = (
        forward(operator, runner, volumes) for operator in (fourier(geometry), make_operator(geometry, "cpu"))
    )
    assert dot(found, views) == pytest.approx(
        dot(volumes, adjoint(fourier(geometry), runner, views)), rel=1e-4, abs=1e-2
    )
    assert np.abs(found - tiled).max() < 0.25 * max(shape[1:]) + 0.1  # a block's edges ring


def test_it_is_taken_where_it_is_faster():
    def taken(views, shape, **more):
        return is_faster(
            Rays.of(rp.Geometry.parallel(rp.golden_angles(views), shape)),
            (shape[0], shape[1], shape[1]),
            **more,
        )

    assert taken(300, (1, 1024)) and taken(300, (16, 256)) and taken(4800, (16, 1024), volumes=16, seen=2)
    assert (
        not taken(100, (1, 64)) and not taken(4, (64, 1024)) and not taken(64, (64, 256), volumes=32, seen=32)
    )
    cone = rp.Geometry.cone(ANGLES.repeat(100), (64, 256), source_to_axis=500, source_to_detector=1000)
    assert quickest(make_operator(cone, "cpu")).stacks is None


def test_the_public_functions_and_fbp_agree_with_the_tile_kernels(request):
    geometry = rp.Geometry.parallel(rp.golden_angles(90), (8, 44), center=20.3, volume_shape=(8, 30, 32))
    volume = blob_volume(geometry)
    scan = rp.Scan(rp.project(volume, geometry), geometry)

    def all_of():
        fbp = [rp.windowed_fbp(scan, 45, region, window=90) for region in (None, np.s_[2:5, 9:20, 3:])]
        return [rp.project(volume, geometry), rp.backproject(scan.projections, geometry), *fbp]

    expected = all_of()
    request.getfixturevalue("always")
    errors = [relative_error(*pair) for pair in zip(all_of(), expected, strict=True)]
    assert min(errors) > 0 and max(errors) < 0.006


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rank": 2, "temporal_dim": 4},
        {"denoiser": "none"},
        {"prior_step": "exact", "denoiser": "tv"},
        {"init": "prosep"},
        {"basis": "local"},
    ],
    ids=str,
)
def test_jobs_take_it_and_keep_it(options, request, tmp_path):
    scan = drainage(8, 7)[0]
    options = {
        "rank": 4,
        "motion": "off",
        "strength": 1,
        "detector_sharpness": 0,
        "iterations": 3,
        "progress": False,
    } | options
    tiled = rp.reconstruct(scan, tmp_path / "tiles", **options)
    request.getfixturevalue("always")
    whole, cut = rp.reconstruct(scan, **options), rp.reconstruct(scan, tmp_path / "cut", tile=13, **options)
    assert (
        relative_error(movie(cut), movie(whole)) < 1e-4
        and relative_error(blurred(whole), blurred(tiled)) < 0.03
    )
    longer = rp.reconstruct(scan, tmp_path / "tiles", **options | {"iterations": 4})
    assert [result.settings["route"] for result in (whole, cut, longer)] == ["fourier", "fourier", "tiles"]


def test_a_complex_scan_is_found_to_rest(always):
    geometry = rp.Geometry.parallel(np.arange(13 * 40) * np.pi / 40, (1, 32))
    views = np.sqrt(1 - np.linspace(-1, 1, 32) ** 2) * (1 + 0.5j) + 0.05 * noise((520, 1, 64)).view(
        np.complex64
    )
    assert rp.reconstruct(rp.Scan(views, geometry), iterations=2, progress=False).settings["rank"] == 1
