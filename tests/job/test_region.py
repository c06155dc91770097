"""``region=`` reconstructs a box, with the matter outside it accounted for."""

import json

import numpy as np
import pytest
import tifffile
from long_scan import LOCAL, cone_scan, movie, small_pieces
from small import QUICK, ball

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.job.forecast import forecast
from redpsm3d.options import Options

BOX = np.s_[:, 30:50, 8:26]
WHOLE = LOCAL | {"iterations": None, "motion": "off"}


@pytest.fixture(scope="module")
def rock():
    cone, truth = cone_scan(2, 64, 8, 40)
    geometry, late = rp.Geometry.parallel(cone.geometry.angles, (2, 64)), cone.times > 3.6
    lines = np.concatenate([rp.project(truth(0), geometry[~late]), rp.project(truth(7), geometry[late])])
    return rp.Scan(lines + np.random.default_rng(0).normal(0, 0.03, lines.shape), geometry, cone.times), truth


def loss(part, whole, truth, box):
    """In dB."""
    times = (1.5, 2.2, 5.5, 6.1)
    ours = np.mean([(part.frame(time) - truth(time)[box]) ** 2 for time in times])
    return 10 * np.log10(ours / np.mean([(whole.frame(time, box) - truth(time)[box]) ** 2 for time in times]))


@pytest.mark.parametrize("weights", [None, "a dead column", "by view"])
def test_a_region_is_about_as_good_as_the_same_voxels_of_the_whole(rock, weights):
    scan, truth = rock
    given = {
        None: None,
        "a dead column": np.arange(64) != 20,
        "by view": 1 + np.arange(320)[:, None, None] % 2,
    }
    scan = rp.Scan(scan.projections, scan.geometry, scan.times, given[weights])
    part, whole = (rp.reconstruct(scan, **WHOLE, region=region) for region in (BOX, None))
    assert part.frame(2).shape == part.geometry.volume_shape == (2, 20, 18)
    assert loss(part, whole, truth, BOX) < 0.7
    assert part.verdict.split(".")[0] == whole.verdict.split(".")[0] == "Favourable"
    assert part.history[-1]["residual"] == pytest.approx(whole.history[-1]["residual"], rel=0.5)


@pytest.mark.parametrize("box", [np.s_[30:44], np.s_[4:40, 2:12, 20:30]])
def test_a_region_of_a_cone(box, monkeypatch):
    scan, truth = cone_scan(48, 36, 8, 24)
    whole = rp.reconstruct(scan, **WHOLE | {"iterations": 8})
    small_pieces(monkeypatch)
    assert loss(rp.reconstruct(scan, **WHOLE | {"iterations": 8}, region=box), whole, truth, box) < 0.7


def test_a_region_is_stored_exported_and_reported_in_its_place(rock, tmp_path):
    scan = rock[0]
    scan.save(tmp_path / "scan.zarr")
    flags = ["--basis=local", "--iterations=2", "--strength=1", "--quiet"]
    command = ["reconstruct", str(tmp_path / "scan.zarr"), str(tmp_path / "r"), *flags]
    assert main([*command, "--region", "1,30:50,8:26"]) == 0
    assert main([*command, "--region", "-1:,30:50,8:26"]) == 0  # the same box
    assert main(command) == main([*command, "--region", "1,30:50,8:27"]) == 2
    result = rp.open_result(tmp_path / "r")
    assert result.settings["region"] == "1:2,30:50,8:26"
    assert (
        sum(file.stat().st_size for file in tmp_path.glob("r/generations/*/spatial/c*")) < 1.1 * 4 * 8 * 360
    )
    np.testing.assert_allclose(
        rp.windowed_fbp(rp.Scan(scan.projections, result.geometry, scan.times), 2),
        rp.windowed_fbp(scan, 2, np.s_[1:, 30:50, 8:26]),
        atol=2e-3,
    )
    group = json.loads((rp.export(result, tmp_path / "r.ome.zarr", times=[2]) / "zarr.json").read_text())
    place = group["attributes"]["ome"]["multiscales"][0]["datasets"][0]["coordinateTransformations"][1]
    assert place["translation"][1:] == [0.5, -1.5, -23.5]
    errors = tifffile.imread(rp.export(result, tmp_path / "u.tif", times=[2], quantity="uncertainty"))
    assert errors.shape == (20, 18) and 0 < np.median(errors) < 0.2 * result.frame(2).max()
    assert result.change_time().shape == (1, 20, 18)
    assert "Windowed FBP" in rp.report(result).read_text(encoding="utf-8")


@pytest.mark.parametrize("motion", ["off", "on"])
def test_a_global_basis_is_solved_whole_and_cropped(motion, tmp_path):
    scan, box, options = (
        ball(12, 16)[0],
        np.s_[2:7, 3:, :8],
        QUICK | {"rank": 2, "iterations": 2, "motion": motion},
    )
    part, whole = rp.reconstruct(scan, tmp_path / "r", region=box, **options), rp.reconstruct(scan, **options)
    np.testing.assert_allclose(movie(part), movie(whole)[:, *box], atol=1e-6)
    np.testing.assert_allclose(part.strain(part.times[-1]), whole.strain(part.times[-1], box), atol=1e-6)
    assert rp.report(part, scan=scan).exists()


@pytest.mark.parametrize("region", [np.s_[:, ::2], np.s_[:, 70:80], "a,b", (0, 0, 0, 0), 1.5])
def test_a_bad_region_is_refused(rock, region, tmp_path):
    with pytest.raises(rp.InputError, match="region"):
        rp.reconstruct(rock[0], tmp_path / "r", region=region)
    assert not list(tmp_path.iterdir())


def test_a_region_needs_only_its_own_disk():
    geometry = rp.Geometry.parallel(np.arange(20 * 100) * np.pi / 100, (64, 512))
    scan = rp.Scan(np.broadcast_to(np.float32(0), geometry.projection_shape), geometry)
    assert forecast(scan, Options(region=np.s_[:32, :128, :128], memory="8GiB"))["Disk"] == "at most 46 MiB"
