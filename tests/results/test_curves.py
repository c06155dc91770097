"""``measure``: means and the fractions of phases against time."""

import csv

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from long_scan import LOCAL, PORES, ROCK, SIZE, drainage
from PIL import Image
from skimage.filters import threshold_multiotsu
from stored_results import stored_result
from written_movies import result_of

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.results import budget
from redpsm3d.results.measures.phases import otsu

INSIDE = np.hypot(*np.indices((SIZE, SIZE)) - (SIZE - 1) / 2) < ROCK[2] - 1.5


@pytest.fixture(scope="module")
def waves(tmp_path_factory):
    return stored_result(tmp_path_factory.mktemp("waves"))


@pytest.fixture(scope="module")
def filling():
    return rp.reconstruct(drainage()[0], **LOCAL | {"iterations": None})


def test_given_thresholds_count_voxels_in_the_region_and_the_mask(waves, tmp_path):
    mask, region = np.random.default_rng(0).random((9, 14, 18)) < 0.6, np.s_[2:8, :, 3:11]
    tifffile.imwrite(tmp_path / "mask.tif", 255 * mask.astype("u1"), photometric="minisblack")
    flags = [
        "--region=2:8,:,3:11",
        "--thresholds=2.5,3.5",
        "--times=0.5,3",
        f"--mask={tmp_path / 'mask.tif'}",
    ]
    assert (
        main(
            ["measure", str(waves._store), str(tmp_path / "a.csv"), *flags, f"--labels={tmp_path / 'l.tif'}"]
        )
        == 0
    )
    with open(tmp_path / "a.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header[:6] == ["time", "mean", "fraction_0", "fraction_1", "fraction_2", "mean_error"]
    for row, time, labels in zip(rows, (0.5, 3), tifffile.imread(tmp_path / "l.tif"), strict=True):
        phases = np.digitize(frame := waves.frame(time, region), (2.5, 3.5))
        shares = np.bincount(phases[mask[region]]) / mask[region].sum()
        assert list(map(float, row[:5])) == pytest.approx(
            [time, frame[mask[region]].mean(), *shares], rel=1e-6
        )
        np.testing.assert_array_equal(labels, (phases + 1) * mask[region])
    assert Image.open(tmp_path / "a.png").width > 1000


@pytest.mark.parametrize("options", [{"phases": 3}, {"thresholds": [2.5, 3.5]}])
def test_tiles_change_nothing(waves, options, monkeypatch):
    mask = np.arange(18) > np.arange(14)[:, None]
    whole = rp.measure(waves, mask=mask, **options)
    monkeypatch.setattr(budget, "_LARGEST", 400)
    for name, column in rp.measure(waves, mask=mask, **options).items():
        np.testing.assert_allclose(column, whole[name], rtol=1e-6)


def test_pores_that_fill_are_measured_without_rims_and_within_their_errors(filling):
    found = rp.measure(filling, mask=INSIDE, phases=3, times=[2, 6, 9, 14])
    areas = np.array([np.pi * radius**2 for *_, radius in PORES]) / INSIDE.sum()
    full = np.append(0, np.cumsum(areas[:3]))
    for name, truth in (("fraction_0", areas.sum() - full), ("fraction_1", full)):
        assert np.all(np.abs(found[name] - truth) <= np.minimum(found[f"{name}_error"], 0.03))
    plain = rp.measure(
        filling, mask=INSIDE, thresholds=[found["threshold_0"][0], found["threshold_1"][0]], times=2
    )
    assert found["fraction_1"][0] < 0.3 * plain["fraction_1"][0] <= plain["fraction_1_error"][0]
    assert len(rp.measure(filling)["time"]) == filling.settings["rank"]


@given(seed=st.integers(0, 99), count=st.integers(2, 4))
def test_otsu_divides_as_scikit_image_does(seed, count):
    random = np.random.default_rng(seed)
    values = (random.integers(count, size=2000) + 0.3 * random.normal(size=2000)).astype("f4")
    np.testing.assert_allclose(
        otsu(values, count), threshold_multiotsu(values, count), atol=np.ptp(values) / 128
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"thresholds": "3,2"}, "rising values"),
        ({"thresholds": "=1+1"}, "rising values"),
        ({"thresholds": [1, np.nan]}, "rising values"),
        ({"thresholds": 2, "phases": 3}, "make 2 phases"),
        ({"phases": 1}, "from 2 to 16"),
        ({"mask": np.ones((9, 14, 17))}, "mask has shape"),
        ({"mask": np.zeros((14, 18))}, "leaves no voxel"),
        ({"region": (1, 1, 1), "phases": 9}, "too few grey values"),
        ({"labels": "a.gif"}, "must end in"),
        ({"memory": "10MB"}, "needs at least"),
    ],
)
def test_bad_requests_write_nothing(waves, tmp_path, options, message):
    with pytest.raises(rp.InputError, match=message):
        rp.measure(waves, tmp_path / "a.csv", **options)
    assert not list(tmp_path.iterdir())


def test_a_plot_is_not_overwritten(waves, tmp_path):
    (tmp_path / "a.png").write_text("mine")
    with pytest.raises(rp.InputError, match="already exists"):
        rp.measure(waves, tmp_path / "a.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_crack_too_thin_to_reach_the_threshold_is_within_the_error():
    frames = np.ones((4, 1, 40, 40), np.float32)
    frames[..., :10], frames[..., 25] = 0, 0.7
    found = rp.measure(result_of(frames), region=np.s_[:, :, 15:], thresholds=0.5, times=2)
    assert found["fraction_0"][0] == 0 and 0.02 <= found["fraction_0_error"][0] <= 0.04
