"""``reconstruct`` as users meet it: inputs, results, tiling and resuming."""

from functools import partial

import dask.array
import h5py
import numpy as np
import pytest
import zarr
from analytic import relative_error
from small import QUICK_FLAGS, ball, frames, psnr, run

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.cli.simulate import make_geometry
from redpsm3d.job.admission import plan_for
from redpsm3d.job.partition import Resources
from redpsm3d.options import Options
from redpsm3d.storage.lock import exclusive
from redpsm3d.storage.stores import open_store
from redpsm3d.tuning.selection import least_settings


@pytest.fixture(scope="module")
def scan():
    return ball()[0]


@pytest.fixture(scope="module")
def expected(scan):
    return frames(run(scan))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_disk_and_memory_give_the_same_bits(scan, expected, tmp_path):
    run(scan, tmp_path / "r")
    np.testing.assert_array_equal(frames(rp.open_result(tmp_path / "r")), expected)
    assert (
        len(list((tmp_path / "r" / "generations").glob("*/"))) == 1
        and not (tmp_path / "r" / "scratch").exists()
    )


@pytest.mark.parametrize(
    "options", [{}, {"denoiser": "patch"}, {"temporal_dim": 5}, {"motion": "on", "rank": 2}], ids=str
)
def test_tiles_do_not_change_the_answer_and_workers_not_a_bit(scan, options):
    whole, one, two = (
        frames(run(scan, **options, **more))
        for more in ({"tile": 20}, {"tile": 13, "workers": 1}, {"tile": 13, "workers": 3})
    )
    assert relative_error(one, whole) < 2e-3
    np.testing.assert_array_equal(one, two)


@pytest.mark.parametrize(("values", "lengths"), [(1e-6, 1), (1e5, 1), (1, 1e-3), (1, 400)])
def test_any_scale_gives_the_same_movie(scan, values, lengths):
    g = scan.geometry
    geometry = rp.Geometry.from_vectors(
        g.vectors * lengths, g.detector_shape, g.volume_shape, np.multiply(g.voxel_size, lengths)
    )
    scaled = run(rp.Scan(scan.projections * values, geometry, scan.times * 3600 + 1.7e9), denoiser="patch")
    found = frames(scaled, np.array([0, 0.37, 1]) * 3600 + 1.7e9) * lengths / values
    assert relative_error(found, frames(run(scan, denoiser="patch"))) < 2e-3


def test_any_array_like_works(scan, expected, tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        data = scan.projections
        sources = [
            np.asfortranarray(data, float),
            file.create_dataset("g", data=data.astype(">f4")),
            zarr.array(data),
            dask.array.from_array(data, 7),
        ]
        for source in sources:
            np.testing.assert_array_equal(frames(run(rp.Scan(source, scan.geometry, scan.times))), expected)
    integers = rp.Scan(np.round(data * 1e4).astype(np.int16), scan.geometry, scan.times)
    assert relative_error(frames(run(integers)) / 1e4, expected) < 2e-3


def test_the_order_of_views_is_free(scan, expected):
    order = np.random.default_rng(0).permutation(len(scan.times))
    shuffled = rp.Scan(scan.projections[order], scan.geometry[order], scan.times[order])
    assert relative_error(frames(run(shuffled)), expected) < 1e-3


@pytest.mark.parametrize(
    ("views", "shape", "times"),
    [(1, (1, 5), None), (3, (2, 3), None), (20, (3, 9), np.zeros(20)), (20, (1, 1), None)],
)
def test_degenerate_scans_work_at_the_defaults(views, shape, times):
    geometry = rp.Geometry.parallel(rp.golden_angles(views), shape)
    for value in (0, 1):
        result = rp.reconstruct(
            rp.Scan(np.full(geometry.projection_shape, value), geometry, times), iterations=2, progress=False
        )
        assert np.isfinite(result.frame(0)).all() and result.frame(0).any() == value


def test_regions_and_times_of_a_result(scan):
    result = run(scan, tile=8)
    whole = result.frame(0.5)
    assert whole.dtype == np.float32 and np.array_equal(result.times, scan.times)
    for region in (np.s_[3], np.s_[2:17:3, -4], np.s_[..., ::-1], np.s_[np.int64(5), 5:, :9]):
        np.testing.assert_array_equal(result.frame(0.5, region), whole[region])
    assert not result.displacement(1).any()
    for arguments in ((1.1,), (np.nan,), ("0",), (0, np.s_[20]), (0, np.s_[5:5])):
        with pytest.raises(rp.InputError):
            result.frame(*arguments)


@pytest.mark.parametrize(
    "options",
    [{}, {"denoiser": "none"}, {"temporal_dim": 4, "prior_step": "single"}, {"motion": "on"}],
    ids=str,
)
def test_an_extended_run_equals_a_longer_one(scan, tmp_path, options):
    run(scan, tmp_path / "r", iterations=2, **options)
    np.testing.assert_array_equal(frames(run(scan, tmp_path / "r", **options)), frames(run(scan, **options)))


@pytest.mark.parametrize("options", [{}, {"temporal_dim": 4}], ids=str)
def test_a_run_that_ends_among_the_light_iterations_is_as_good_and_extends(scan, tmp_path, options):
    options = {"denoiser": "patch"} | options
    truth = frames(ball()[1])
    short = frames(run(scan, tmp_path / "r", iterations=11, **options))
    thorough = frames(run(scan, iterations=11, tolerance=1e-9, **options))
    assert not np.array_equal(short, thorough) and psnr(short, truth) > psnr(thorough, truth) - 0.2
    extended, direct = (frames(run(scan, path, iterations=13, **options)) for path in (tmp_path / "r", None))
    np.testing.assert_array_equal(extended, direct)


def test_a_run_continues_with_other_tiles(scan, expected, tmp_path):
    run(scan, tmp_path / "r", iterations=2, tile=9)
    assert relative_error(frames(run(scan, tmp_path / "r", tile=14)), expected) < 2e-3


def test_another_job_is_named_and_changes_nothing(scan, tmp_path):
    run(scan, tmp_path / "r")
    before, touched = contents(tmp_path), scan.projections.copy()
    touched[17, 3, 4] += 1e-3
    for other, options, message in [
        (scan, {"rank": 2}, "rank was 3 and is now 2"),
        (scan, {"iterations": 3}, "has done 4 iterations"),
        (rp.Scan(touched, scan.geometry, scan.times), {"iterations": 6}, "data differ"),
        (rp.Scan(scan.projections, scan.geometry[::-1], scan.times), {}, "geometry differs"),
        (rp.Scan(scan.projections, scan.geometry), {}, "times differ"),
    ]:
        with pytest.raises(rp.InputError, match=message):
            run(other, tmp_path / "r", **options)
    assert run(scan, tmp_path / "r").finished and contents(tmp_path) == before


def test_other_peoples_files_are_never_touched(scan, tmp_path):
    (tmp_path / "notes" / "scratch").mkdir(parents=True)
    (tmp_path / "file").write_text("mine")
    scan.save(tmp_path / "scan")
    zarr.open_group(tmp_path / "group")
    before = contents(tmp_path)
    for name in ("notes", "file", "scan", "group"):
        with pytest.raises(rp.InputError, match="not a redpsm3d result"):
            run(scan, tmp_path / name)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("kind", ["folder", "url"])
def test_two_jobs_cannot_write_one_result(scan, tmp_path, kind):
    path = tmp_path / "r" if kind == "folder" else f"memory://{tmp_path.name}/r"
    with exclusive(open_store(path)), pytest.raises(rp.InputError, match="Another job"):
        run(scan, path)
    assert run(scan, path).finished


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rnak": 2}, "Did you mean 'rank'"),
        ({"rank": 33}, "only 32 distinct times"),
        ({"rank": 2.5}, "whole number"),
        ({"temporal_dim": 2}, "cannot exceed"),
        ({"strength": float("nan")}, "finite"),
        ({"basis": "fourier"}, "dct, spline"),
        ({"denoiser": "bm3d"}, "neither a file"),
        ({"memory": "100MB"}, r"needs at least \d+ MiB"),
    ],
)
def test_bad_options_are_refused_before_work(scan, tmp_path, options, message):
    with pytest.raises(rp.InputError, match=message):
        run(scan, tmp_path / "r", **options)
    assert not (tmp_path / "r").exists()


def test_nan_in_a_lazy_scan_leaves_nothing_behind(scan, tmp_path):
    spoilt = scan.projections.copy()
    spoilt[9, 0, 0] = np.nan
    with pytest.raises(rp.InputError, match="first in view 9"):
        run(rp.Scan(zarr.array(spoilt), scan.geometry), tmp_path / "r")
    assert not (tmp_path / "r").exists()


def huge_scan(size):
    geometry = make_geometry(size, 2000)
    return rp.Scan(dask.array.zeros(geometry.projection_shape, chunks=-1, dtype="f4"), geometry)


def test_too_little_disk_is_refused_at_once(tmp_path):
    with pytest.raises(rp.InputError, match="TiB of disk"):
        run(huge_scan(16384), tmp_path / "r", memory="8GiB", rank=32)
    assert not (tmp_path / "r").exists()


@pytest.mark.parametrize("kind", ["threads", "processes", "cluster"])
def test_the_plan_fits_its_budget_and_ignores_the_workers(kind):
    options = Options(rank=8, denoiser="tv")
    plan = partial(plan_for, huge_scan(2048), options, least_settings(options))
    one, four = (plan(Resources(6 << 30, 4, workers, kind, False)).host for workers in (1, 4))
    assert max(one.peak_bytes, four.peak_bytes) <= 6 << 30 and four.workers == 4
    assert (one.tiles, one.blocks, one.batch) == (four.tiles, four.blocks, four.batch)


def test_the_command_line_simulates_plans_and_reconstructs(tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("scan.zarr", "result.zarr")]
    assert main(["simulate", paths[0], "--size", "20", "--views", "32"]) == 0
    assert main(["reconstruct", *paths, *QUICK_FLAGS, "--dry-run"]) == 0
    assert {"Memory", "Disk", "Time"} <= set(capsys.readouterr().out.split()) and not (
        tmp_path / "result.zarr"
    ).exists()
    assert main(["reconstruct", *paths, *QUICK_FLAGS]) == 0
    assert "data residual" in capsys.readouterr().err and rp.open_result(paths[1]).settings["rank"] == 3
    assert main(["reconstruct", *paths, *QUICK_FLAGS, "--rank", "two"]) == 2
    assert capsys.readouterr().err == "error: rank must be a whole number of at least 1, not 'two'.\n"


@pytest.mark.parametrize("beam", ["parallel", "cone", "fan"])
def test_fbp_recovers_a_static_object(beam):
    geometry = make_geometry(32, 90, beam)
    truth = ball(32, 90, beam)[1](0.5)
    scan = rp.Scan(rp.project(truth, geometry), geometry)
    volume = rp.windowed_fbp(scan, 0, window=90)
    assert psnr(volume, truth) > 21 and volume[truth > 0.4].mean() == pytest.approx(
        truth[truth > 0.4].mean(), rel=0.06
    )
    np.testing.assert_allclose(rp.windowed_fbp(scan, 0, np.s_[:, 11], window=90), volume[:, 11], atol=1e-4)
