"""A reference of the sample at rest: what it gains, what it must not print, and how a job holds on to it."""

from functools import cache

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from analytic import relative_error
from long_scan import LOCAL, movie
from scipy import ndimage

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.geometry.geometry import regrid_volume
from redpsm3d.job.reference.matching import match
from redpsm3d.job.reference.opening import with_open_reference
from redpsm3d.job.reference.volumes import Volume
from redpsm3d.options import Options
from redpsm3d.results.report import sections

SIZE, VIEWS, SCALE = 64, 40, 0.025
Y, X = (np.indices((2 * SIZE, 2 * SIZE)) + 0.5) / 2 - SIZE / 2
SPOT = np.hypot(*(np.indices((SIZE, SIZE)) - (SIZE - 1) / 2)) < 2.5
FULL = LOCAL | {"iterations": None, "detector_sharpness": 0.06, "workers": 1}
QUICK = LOCAL | {"workers": 1}
GLOBAL = QUICK | {"basis": "dct", "rank": 2, "motion": "off"}


def rock(seed=0, shift=(0, 0), spot=0.0, radius=3):
    """Twice as fine as the grid. Pores leave the middle free, where a spot of some contrast lies."""
    y, x, random = Y - shift[0], X - shift[1], np.random.default_rng(seed)

    def disc(a, b, r):
        return (2 * (r - np.hypot(y - a, x - b)) + 0.5).clip(0, 1)

    places = [place + random.uniform(-2.2, 2.2, 2) for place in 9.0 * np.argwhere(np.ones((7, 7))) - 27]
    pores = [disc(*place, random.uniform(1.2, 2.4)) for place in places if 7 < np.hypot(*place) < 24]
    return SCALE * (disc(0, 0, 28) - sum(pores) + spot * disc(0, 0, radius))


def coarse(image):
    return image.reshape(SIZE, 2, SIZE, 2).mean(axis=(1, 3)).astype("f4")


def scan_of(images, views=VIEWS, noise=0.03, rows=1, seed=0):
    """Half a turn for each image."""
    geometry = rp.Geometry.parallel(np.arange(views * len(images)) * np.pi / views, (1, SIZE))
    fine = regrid_volume(geometry, (1, *Y.shape), (1, 0.5, 0.5))
    lines = np.concatenate(
        [rp.project(image, fine[k * views : (k + 1) * views]) for k, image in enumerate(images)]
    )
    lines = lines + np.random.default_rng(seed).normal(0, noise, (len(lines), rows, SIZE))
    return rp.Scan(lines.astype("f4"), rp.Geometry.parallel(geometry.angles, (rows, SIZE)))


@cache
def resting():
    scan = scan_of([rock()] * 8)
    return scan, rp.reconstruct(scan, **FULL)


def error(result, image):
    return relative_error(movie(result)[:, 0], np.broadcast_to(coarse(image), (9, SIZE, SIZE)))


def test_a_shifted_scan_with_other_angles_and_exposure_improves_the_frames(capsys):
    scan, plain = resting()
    before = scan_of([1.3 * rock(shift=(0.9, -1.2))], views=111, noise=0.008, seed=1)
    result = rp.reconstruct(scan, reference=before, **FULL | {"progress": True})
    assert error(result, rock()) < 0.85 * error(plain, rock())
    assert result.settings["reference_used"]
    np.testing.assert_allclose(result.settings["reference_shift"], (0, 0.9, -1.2), atol=0.1)
    assert result.settings["reference_scale"] == pytest.approx(1 / 1.3, rel=0.03)
    assert "Reference: used; shift (0.00, 0." in capsys.readouterr().err
    assert {"reference used", "reference shift", "reference grey scale"} < {
        r["name"] for r in sections.settings(result)
    }
    assert not [name for name in plain.settings if "reference" in name]


@pytest.mark.parametrize(
    ("change", "contrast"),
    [
        ("went before the first view", -1),
        ("went before the first view", -0.1),
        ("came before the first view", 0.1),
        ("came later", -0.1),
    ],
)
def test_the_past_is_not_printed_into_a_change(change, contrast):
    before, after = (rock(spot=contrast), rock())[:: 1 if change.startswith("went") else -1]
    scan = scan_of([before if change == "came later" else after] * 4 + [after] * 4)
    plain, guided = (
        rp.reconstruct(scan, reference=given, **FULL).frame(6.5 * VIEWS)[0]
        for given in (None, coarse(before))
    )
    past, around = coarse(before - after), ndimage.binary_dilation(SPOT, iterations=3)
    shown = [
        np.sum((frame - coarse(after))[around] * past[around]) / np.sum(past**2) for frame in (plain, guided)
    ]
    assert shown[1] < max(shown[0], 0) + 0.05


def test_another_sample_with_the_same_outline_is_left_out_with_a_warning():
    scan, plain = resting()
    with pytest.warns(rp.InputWarning, match="The reference is not used"):
        result = rp.reconstruct(scan, reference=coarse(rock(1)), **FULL)
    assert not result.settings["reference_used"]
    np.testing.assert_array_equal(movie(result), movie(plain))


@pytest.mark.parametrize("seed", range(6))
def test_any_small_shift_and_grey_scale_are_found(seed):
    random, shape = np.random.default_rng(seed), (20 if seed % 2 else 1, 40, 40)
    shift = random.uniform(-3, 3, 3) * (shape[0] > 1, 1, 1)
    scale, offset = 10 ** random.uniform(-4, 4), random.uniform(-1, 1)
    grains = np.column_stack(
        [random.uniform(-0.5, 0.5, 60) * (shape[0] - 1), random.uniform(-10, 10, (60, 2))]
    )
    grid = np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2

    def sample(moved):
        return sum(np.exp(-(((grid - grain - moved) / 1.8) ** 2).sum(-1)) for grain in grains)

    geometry = rp.Geometry.parallel(np.arange(60) * np.pi / 60, (shape[0], 40))
    reference = (sample(shift) - offset) / scale
    found = match(rp.Scan(rp.project(sample(0), geometry), geometry), Volume(shape, reference.__getitem__))
    assert found.is_usable
    np.testing.assert_allclose(found.shift, shift, atol=0.1)
    assert found.scale == pytest.approx(scale, rel=0.06)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (np.ones((SIZE, SIZE - 1)), r"shape \(64, 63\)"),
        (np.ones((2, SIZE, SIZE)), r"shape \(2, 64, 64\)"),
        (np.ones(SIZE * SIZE), r"shape \(4096,\)"),
        (np.full((SIZE, SIZE), np.nan), "NaN"),
        (np.ones((SIZE, SIZE), complex), "real numbers"),
        (3, "not int"),
        ("missing.npy", "reference cannot be opened.*missing.npy"),
        ("", "path is empty"),
        ("missing.h5", "reference cannot be opened.*missing.h5"),
        (
            rp.Scan(np.ones((9, 1, 32)), rp.Geometry.parallel(np.arange(9) / 3, (1, 32))),
            r"shape \(1, 32, 32\)",
        ),
    ],
)
def test_a_bad_reference_is_refused_and_leaves_nothing(tmp_path, reference, message):
    with pytest.raises(rp.InputError, match=message):
        rp.reconstruct(resting()[0], tmp_path / "out", reference=reference, **QUICK)
    assert not (tmp_path / "out").exists()


def test_a_blank_reference_is_left_out():
    with pytest.warns(rp.InputWarning, match="not used"):
        rp.reconstruct(resting()[0], reference=np.zeros((SIZE, SIZE)), **QUICK)


def test_files_and_the_command_line_give_what_the_array_does(tmp_path, capsys):
    scan, volume = resting()[0], coarse(rock(shift=(1.5, 0)))
    expected = movie(rp.reconstruct(scan, reference=volume, **QUICK))
    np.save(tmp_path / "before.npy", volume[None])
    tifffile.imwrite(tmp_path / "before.tif", volume)
    scan.save(tmp_path / "scan")
    np.testing.assert_array_equal(
        movie(rp.reconstruct(scan, reference=tmp_path / "before.npy", **QUICK)), expected
    )
    command = [
        "reconstruct",
        str(tmp_path / "scan"),
        str(tmp_path / "out"),
        "--reference",
        str(tmp_path / "before.tif"),
    ]
    command += ["--basis=local", "--strength=1", "--detector-sharpness=0", "--iterations=3", "--workers=1"]
    assert not main([*command, "--dry-run"])
    assert "Reference   used; shift (0.00, 1." in capsys.readouterr().out
    assert not (tmp_path / "out").exists()
    assert not main(command)
    np.testing.assert_array_equal(movie(rp.open_result(tmp_path / "out")), expected)
    assert rp.reconstruct(scan, reference=tmp_path / "out", **QUICK).settings["reference_used"]


def opened(scan, reference, **loading):
    with with_open_reference(scan, Options(reference=reference), loading) as options:
        return options.reference


def test_volumes_in_slices_hdf5_and_zarr(tmp_path):
    volume = np.random.default_rng(0).random((12, 16, 16), "f4")
    scan = rp.Scan(np.ones((9, 12, 16)), rp.Geometry.parallel(np.arange(9) / 3, (12, 16)))
    (tmp_path / "slices").mkdir()
    for index, plane in enumerate(volume):
        tifffile.imwrite(tmp_path / f"slices/slice_{index}.tif", plane)
    with h5py.File(tmp_path / "before.h5", "w") as file:
        file["volume"] = volume
    zarr.save_array(tmp_path / "chunks", volume)
    for name in ("slices", "slices/*.tif", "before.h5::volume", "chunks"):
        region = np.s_[1:11, 2:9, 5:16]
        np.testing.assert_array_equal(opened(scan, tmp_path / name).read(region), volume[region])
    with pytest.raises(rp.InputError, match=r"shape \(12, 16, 16\) and no angles"):
        opened(resting()[0], tmp_path / "slices")


@pytest.mark.parametrize("name", ["before.npz", "saved"])
def test_a_reference_scan_is_loaded_like_the_scan_and_put_on_its_grid(tmp_path, name):
    before = scan_of([rock(shift=(2, -1))], views=60, noise=0.008)
    for stem, made in (("scan", resting()[0]), ("before", before)):
        np.savez(tmp_path / stem, projections=made.projections, angles=made.geometry.angles)
    (tmp_path / "geometry.txt").write_text("pixel_size = 0.2\ncenter = 31.5")
    loading = {"geometry": tmp_path / "geometry.txt"}
    rp.load_scan(tmp_path / "before.npz", **loading).save(tmp_path / "saved")
    scan = rp.load_scan(tmp_path / "scan.npz", bin=2, pad=0.25, **loading)
    found = match(scan, opened(scan, tmp_path / name, **loading))
    assert found.is_usable and found.scale == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(found.shift, (0, 1, -0.5), atol=0.1)


def test_a_result_cannot_be_its_own_reference(tmp_path):
    rp.reconstruct(resting()[0], tmp_path / "out", **QUICK)
    header = (tmp_path / "out/zarr.json").read_bytes()
    with pytest.raises(rp.InputError, match="Nothing was changed"):
        rp.reconstruct(resting()[0], tmp_path / "out", reference=tmp_path / "out", **QUICK)
    assert (tmp_path / "out/zarr.json").read_bytes() == header


def test_a_continued_job_gives_the_uninterrupted_answer_and_needs_its_reference(tmp_path):
    scan, volume, path = resting()[0], coarse(rock()), tmp_path / "out"
    rp.reconstruct(scan, path, reference=volume, **GLOBAL | {"iterations": 2})
    for other, now in ((None, "none"), (2 * volume, "volume")):
        with pytest.raises(rp.InputError, match=f"reference was volume sha256:.* and is now {now}"):
            rp.reconstruct(scan, path, reference=other, **GLOBAL)
    continued, straight = (rp.reconstruct(scan, place, reference=volume, **GLOBAL) for place in (path, None))
    np.testing.assert_array_equal(movie(continued), movie(straight))
    plain = rp.reconstruct(scan, tmp_path / "plain", **GLOBAL)
    assert error(straight, rock()) < error(plain, rock())
    with pytest.raises(rp.InputError, match="reference was none and is now volume"):
        rp.reconstruct(scan, tmp_path / "plain", reference=volume, **GLOBAL)


def test_tiles_do_not_change_the_answer():
    whole, tiled = (
        rp.reconstruct(resting()[0], reference=coarse(rock()), tile=tile, **QUICK) for tile in (64, 24)
    )
    assert relative_error(movie(tiled), movie(whole)) < 1e-4


def test_each_slab_reads_its_own_slices():
    depths = np.random.default_rng(0).integers(0, 4, 26)
    volume = np.array([np.rot90(coarse(rock())[::2, ::2], turns) for turns in depths])
    geometry = rp.Geometry.parallel(np.arange(6 * 20) * np.pi / 20, (len(volume), SIZE // 2))
    lines = rp.project(volume, geometry) + np.random.default_rng(1).normal(0, 0.02, geometry.projection_shape)
    plain, guided = (
        rp.reconstruct(rp.Scan(lines, geometry), reference=given, **QUICK) for given in (None, volume)
    )
    assert guided.settings["piece"][1] == 13
    for slab in (np.s_[:13], np.s_[13:]):
        errors = [relative_error(result.frame(60, slab), volume[slab]) for result in (plain, guided)]
        assert errors[1] < 0.98 * errors[0]
