"""The defaults: what they choose, and how good the picture is."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from small import ball, frames, psnr

import redpsm3d as rp
from redpsm3d.geometry.geometry import regrid_volume

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
import scenes

SIZE = 48


def blobs(time, speed=0.0, growth=0.0):
    """Discs in a disc. ``speed`` shears them along x; ``growth`` brightens one in place."""
    y, x = np.ix_(*[(np.arange(2 * SIZE) + 0.5) / 2 - SIZE / 2] * 2)
    x = x - speed * time * (1 + y / 40)
    spots = [
        (-8, -5, 4, 1),
        (7, 6, 3, 0.6 + growth * time),
        (5, -8, 2.5, -0.9),
        (-4, 8, 2, -0.9),
        (0, 0, 17, 1),
    ]
    image = sum(value * (np.hypot(y - b, x - a) < radius) for b, a, radius, value in spots)
    return 0.03 * ndimage.gaussian_filter(image, 0.8)[None]


def scan_of(angles, **change):
    geometry, times = rp.Geometry.parallel(angles, (1, SIZE)), np.linspace(0, 1, len(angles))
    finer = regrid_volume(geometry, (1, 2 * SIZE, 2 * SIZE), (1, 0.5, 0.5))
    views = np.concatenate([rp.project(blobs(t, **change), finer[i]) for i, t in enumerate(times)])
    return rp.Scan(views + np.random.default_rng(0).normal(0, 0.005, views.shape), geometry, times)


def defaults(scan, **options):
    return rp.reconstruct(scan, progress=False, **options)


def test_motion_is_found_and_measured():
    scan, truth = (
        scan_of(rp.golden_angles(48), speed=4),
        frames(lambda t: blobs(t, speed=4).reshape(1, SIZE, 2, SIZE, 2).mean((2, 4))),
    )
    result, plain = defaults(scan), defaults(scan, motion="off")
    assert (result.settings["motion"], plain.settings["motion"]) == ("on", "off")
    assert result.settings["held_out_error"] < plain.settings["held_out_error"]
    assert psnr(frames(result), truth) > psnr(frames(plain), truth) + 3
    expected = np.zeros((3, 1, SIZE, SIZE))
    expected[2] = 4 * (1 + (np.arange(SIZE)[:, None] - 23.5) / 40)
    error = ((result.displacement(1.0) - expected) ** 2).sum(axis=0)[truth[0] > 0.02]
    assert np.sqrt(error.mean()) < 0.5 and np.abs(result.displacement(0.0)).max() < 1e-6


def test_a_change_of_contrast_is_not_taken_for_motion():
    result = defaults(scan_of(rp.golden_angles(48), growth=2), denoiser="tv")
    assert result.settings["rank"] > 1 and np.abs(result.displacement(1.0)).max() < 0.5
    assert (result.frame(0.8) - result.frame(0.2))[0, 31, 30] == pytest.approx(0.036, rel=0.15)


@pytest.mark.parametrize("span", [np.pi, 8 * np.pi])
def test_a_static_sample_gives_a_steady_movie(span):
    result = defaults(scan_of(rp.sequential_angles(121, span)), denoiser="tv")
    np.testing.assert_array_equal(result.frame(0.0), result.frame(1.0))


def test_explicit_options_win():
    chosen = {"rank": 2, "temporal_dim": 5, "strength": 3.0, "motion": "off", "detector_sharpness": 0.02}
    settings = defaults(
        scan_of(rp.golden_angles(48), speed=4), denoiser="tv", iterations=1, **chosen
    ).settings
    assert {name: settings[name] for name in chosen} == chosen


def test_pores_in_cone_beam_are_far_better_than_their_time_average():
    scan, truth = ball(32, 96)
    times = scan.times[::6]
    truth, found = frames(truth, times), frames(defaults(scan, motion="off", iterations=12), times)
    changing = np.ptp(truth, axis=0) > 0.1 * truth.max()
    error, blur = (np.mean((movie - truth)[:, changing] ** 2) for movie in (found, truth.mean(axis=0)))
    assert 10 * np.log10(blur / error) > 7


def test_the_walnut_without_a_field_keeps_the_papers_basis(shared_data):
    scene = scenes.walnut(128)
    assert scene.score(rp.reconstruct(scene.scan, motion="off", progress=False).frame) > 28.9


def test_walnut_from_32_views(shared_data):
    scene = scenes.walnut(32)
    assert scene.score(defaults(scene.scan).frame) > 28.5
