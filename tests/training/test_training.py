import h5py
import numpy as np
import pytest
import tifffile
import torch
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from redpsm3d.cli import main
from redpsm3d.errors import InputError, InputWarning
from redpsm3d.priors import Block, Step
from redpsm3d.priors.patch import PatchDenoiser
from redpsm3d.priors.weights import SHIPPED, Architecture, read_weights
from redpsm3d.training import assess_denoiser, assessment, train, workflow
from redpsm3d.training.fit import cut_idle_channels, random_weights
from redpsm3d.training.procedural import procedural_slices
from redpsm3d.training.sampling import SIZE, sample_volumes

TINY = {"depth": 3, "width": 16, "progress": False, "device": "cpu"}


@pytest.fixture(scope="module")
def volume():
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((12, 70, 80)), 3)
    return (30000 + 1000 * np.tanh(field / field.std())).astype(np.uint16)


@pytest.fixture(autouse=True)
def brief_assessments(monkeypatch):
    monkeypatch.setattr(assessment, "PROBES", 1)
    monkeypatch.setattr(assessment, "PROBE_SIZE", 8)
    monkeypatch.setattr("redpsm3d.training.sampling.VALIDATION_SLICES", 4)


def sampled(source, dataset=None):
    return sample_volumes([source], 0, dataset, count=40).training


def test_every_format_gives_the_same_sample(volume, tmp_path):
    np.save(tmp_path / "v.npy", volume)
    tifffile.imwrite(tmp_path / "stack.tif", volume, compression="zlib")
    tifffile.imwrite(tmp_path / "imagej.TIF", volume, imagej=True, truncate=True)
    (tmp_path / "slices").mkdir()
    for z, image in enumerate(volume):
        tifffile.imwrite(tmp_path / "slices" / f"s{z}.tiff", image)
        tifffile.imwrite(tmp_path / "appended.tif", image, append=True)
    zarr.create_array(tmp_path / "v.zarr", data=volume)
    pyramid = zarr.open_group(tmp_path / "ome.zarr", mode="w")
    pyramid.create_array("0", data=volume[None])
    pyramid.create_array("1", data=volume[None, ::2, ::2, ::2])
    with h5py.File(tmp_path / "v.h5", "w") as file:
        file["entry/data"], file["entry/angles"], file["title"] = volume, np.arange(9), "gel"
        file["dangling"] = h5py.ExternalLink("missing.h5", "/")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(sampled(path), sampled(volume), err_msg=path.name)


@settings(max_examples=8)
@given(exponent=st.floats(-9, 9), offset=st.floats(-1e5, 1e5))
def test_intensity_scale_is_irrelevant(volume, exponent, offset):
    np.testing.assert_allclose(sampled((volume + offset) * 10**exponent), sampled(volume), atol=1e-5)


@settings(max_examples=10)
@given(shape=st.tuples(st.integers(1, 70), st.integers(32, 90), st.integers(32, 90)).flatmap(st.permutations))
def test_validation_shares_no_voxel_with_training(shape):
    sample = sample_volumes([np.arange(np.prod(shape)).reshape(shape)], 0, count=40)
    assert sample.training.shape[1:] == sample.validation.shape[1:] == (SIZE, SIZE)
    assert not np.intersect1d(sample.training, sample.validation).size


def test_a_huge_volume_is_only_sampled():
    class Huge:
        shape, dtype, voxels_read = (4000, 4000, 4000), np.dtype("u1"), 0

        def __getitem__(self, window):
            block = np.empty([part.stop - part.start for part in window], np.uint8)
            block[...] = np.arange(block.shape[2]) + np.arange(block.shape[1])[:, None]
            self.voxels_read += block.size
            return block

    huge = Huge()
    assert len(sample_volumes([huge], 0, count=400).training) == 400
    assert huge.voxels_read < 0.002 * 4000**3


def test_bad_volumes_are_explained(volume, tmp_path):
    with h5py.File(tmp_path / "two.h5", "w") as file:
        file["before"] = file["after"] = volume
    np.testing.assert_array_equal(sampled(tmp_path / "two.h5", "/after"), sampled(volume))
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    tifffile.imwrite(tmp_path / "colour.tif", np.zeros((40, 40, 3), np.uint8))
    tifffile.imwrite(tmp_path / "cut.tif", volume)
    (tmp_path / "cut.tif").write_bytes((tmp_path / "cut.tif").read_bytes()[:50000])
    (tmp_path / "text.tif").write_text("not an image")
    (tmp_path / "v.raw").touch()
    (tmp_path / "empty").mkdir()
    for source, message in [
        (tmp_path / "missing.tif", "does not exist"),
        (tmp_path / "two.h5", "--dataset: after .*, before"),
        (tmp_path / "objects.npy", "objects.npy cannot be read"),
        (tmp_path / "colour.tif", "colour"),
        (tmp_path / "cut.tif", "cut.tif cannot be read"),
        (tmp_path / "text.tif", "text.tif cannot be read"),
        (tmp_path / "v.raw", "not a kind of file"),
        (tmp_path / "empty", "no TIFF files"),
        (volume[:, :20, :], "too small"),
        (np.stack([volume, volume]), "one static volume"),
        (volume * 1j, "not real numbers"),
        (volume * 0, "constant"),
        (volume * np.nan, "NaN"),
    ]:
        with pytest.raises(InputError, match=message):
            sampled(source)
    with pytest.warns(InputWarning, match="left out"):
        assert np.isfinite(sampled(np.where(np.arange(80) < 3, np.nan, volume))).all()


@pytest.mark.parametrize(
    ("mode", "predict", "fold"),
    [("patch", "residual", 2), ("patch", "direct", 1), ("image", "residual", 1), ("image", "direct", 2)],
)
def test_training_from_random_weights_learns(volume, tmp_path, mode, predict, fold):
    scores = train(volume, tmp_path / "w", mode=mode, predict=predict, fold=fold, steps=70, **TINY)
    assert read_weights(tmp_path / "w").architecture == Architecture(mode, 3, 16, fold, predict)
    assert scores.psnr[0.15] > -20 * np.log10(0.15) + 3


def test_the_seed_decides_the_file(volume, tmp_path):
    state = torch.get_rng_state()
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        train(volume, tmp_path / name, steps=3, seed=seed, **TINY)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    first, other = (read_weights(tmp_path / name).tensors["layers.1.weight"] for name in "ac")
    assert not np.array_equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_the_command_fine_tunes_and_never_overwrites(volume, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("v.npy", volume)
    assert main(["train", "v.npy", "--steps", "3"]) == 0
    printed = capsys.readouterr()
    assert "Training" in printed.err
    assert all(word in printed.out for word in ("Validation PSNR", "Lipschitz", "Passivity", "--denoiser"))
    path = tmp_path / "denoiser.safetensors"
    tuned, shipped = (read_weights(file).tensors["layers.1.weight"] for file in (path, SHIPPED["patch"]))
    assert 0 < np.abs(tuned - shipped).max() < 0.01
    saved = path.read_bytes()
    assert main(["train", "v.npy"]) == 2
    assert path.read_bytes() == saved
    assert main(["train", "v.npy", "--assess", str(path)]) == 0
    assert printed.out.splitlines()[1] in capsys.readouterr().out


def test_a_file_that_appears_during_training_is_kept(tmp_path):
    (tmp_path / "w.safetensors").write_text("someone's")
    with pytest.raises(InputError, match="The new weights are in"):
        workflow._save_new(read_weights(SHIPPED["patch"]), tmp_path / "w.safetensors")
    assert (tmp_path / "w.safetensors").read_text() == "someone's"
    read_weights(next(tmp_path.glob("w-*")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps"),
        ({"depth": 10**6}, "depth"),
        ({"width": 2.5}, "width"),
        ({"mode": "3d"}, "mode"),
        ({"seed": -1}, "seed"),
        ({"learning_rate": float("nan")}, "learning_rate"),
        ({"start": "tv"}, "start"),
        ({"start": "patch", "depth": 17}, "Leave depth out"),
        ({"device": "tpu"}, "device"),
        ({"output": "no/such/folder/w"}, "cannot be written"),
    ],
)
def test_bad_options_are_refused(volume, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        train(volume, **{"output": tmp_path / "w", **options})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("gain", [0.5, 1.5])
def test_estimates_are_exact_for_a_gain(volume, gain):
    scores = assess_denoiser(lambda image: gain * image, volume)
    assert (scores.lipschitz, scores.passivity) == pytest.approx((gain, gain), abs=5e-3)


def test_lipschitz_finds_the_worst_direction(volume):
    sharpen = assess_denoiser(lambda image: 2 * image - np.roll(image, 1, axis=2), volume)
    assert sharpen.lipschitz == pytest.approx(3, abs=0.01)


def test_procedural_slices_are_seeded_and_in_range():
    slices = procedural_slices(20, 48, seed=3)
    np.testing.assert_array_equal(slices, procedural_slices(20, 48, seed=3))
    assert slices.dtype == np.float32 and slices.min() > -1e-5 and 0.8 < slices.max() < 1.2


def test_shipped_networks_beat_tv_on_a_volume_they_never_saw(shared_data):
    shell = sample_volumes([shared_data / "volumes" / "shell_225x128x128.tif"], 0, count=40).validation
    patch, image, tv = (assessment.measure_psnr(name, shell)[0.05] for name in ("patch", "image", "tv"))
    assert min(patch, image) > tv + 1


def test_channels_that_never_wake_are_cut_and_change_nothing():
    weights, slices = random_weights(Architecture("patch", 3, 8), 0), procedural_slices(8, 16, 0)
    weights.tensors["layers.1.bias"][[2, 5]] = -1e4
    cut = cut_idle_channels(weights, slices, 0)
    assert [len(bias) for _, bias in cut.layers()] == [8, 6, 4]
    block = Block(slices[:, None], (0, 0, 0), (slice(0, 1), slice(0, 16), slice(0, 16)))
    before, after = (PatchDenoiser(w)(block, Step(0.05, 0, 0, (1, 16, 16))) for w in (weights, cut))
    np.testing.assert_allclose(after, before, atol=1e-6)
