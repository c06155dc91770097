import json

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.numpy import save
from scipy import ndimage

import redpsm3d as rp
from redpsm3d.priors.loading import load_movie_denoiser, load_segment_denoiser
from redpsm3d.priors.network import DnCNN
from redpsm3d.priors.weights import FORMAT, SHIPPED, SHIPPED_PAIR, SHIPPED_REST, Weights, read_weights
from redpsm3d.training import assessment, pair
from redpsm3d.training.movies import Material
from redpsm3d.training.student import noise_in, woken

PAIR = tuple(map(read_weights, SHIPPED_PAIR))
REST = read_weights(SHIPPED_REST)


def with_pair(path, networks=PAIR, rest=REST):
    single = read_weights(SHIPPED["patch"])
    path.write_bytes(Weights(single.architecture, single.tensors, pair=networks, rest=rest).to_bytes())
    return path


def test_a_file_with_a_pair_reads_back(tmp_path):
    found = read_weights(with_pair(tmp_path / "w"))
    assert [each.architecture for each in found.pair] == [each.architecture for each in PAIR]
    for ours, theirs in zip(found.pair, PAIR, strict=True):
        np.testing.assert_equal(ours.tensors, theirs.tensors)
    np.testing.assert_equal(found.rest.tensors, REST.tensors)


@pytest.mark.parametrize("harm", ["swapped", "half", "tensor", "rest"])
def test_a_damaged_pair_is_refused(tmp_path, harm):
    with safe_open(with_pair(tmp_path / "w"), framework="numpy") as file:
        described = json.loads(file.metadata()[FORMAT])
        tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    if harm == "tensor":
        del tensors["space.layers.0.bias"]
    elif harm == "rest":
        described["rest"] = described["pair"][1]
    else:
        described["pair"] = described["pair"][::-1] if harm == "swapped" else described["pair"][:1]
    (tmp_path / "bad").write_bytes(save(tensors, metadata={FORMAT: json.dumps(described)}))
    with pytest.raises(rp.InputError, match="damaged"):
        read_weights(tmp_path / "bad")


def test_a_long_scan_uses_the_pair_of_its_file(tmp_path):
    geometry = rp.Geometry.parallel(np.arange(240) * np.pi / 24, (1, 24), 1.0)
    y, x = np.indices((24, 24)) - 11.5
    views = [
        rp.project(1.0 * (np.hypot(y, x - at / 40) < 5)[None], geometry[at : at + 1]) for at in range(240)
    ]
    scan = rp.Scan(np.concatenate(views) + np.random.default_rng(0).normal(0, 0.3, (240, 1, 24)), geometry)

    def frame(denoiser):
        given = {"basis": "local", "strength": 1, "iterations": 3, "motion": "off", "progress": False}
        return rp.reconstruct(scan, denoiser=denoiser, **given).frame(100)

    other = woken(read_weights(SHIPPED["patch"]), 0), PAIR[1]
    np.testing.assert_array_equal(frame(with_pair(tmp_path / "same")), frame("patch"))
    assert np.abs(frame(with_pair(tmp_path / "other", other)) - frame("patch")).max() > 1e-4


def test_the_students_convolutions_are_the_networks():
    network, inputs = DnCNN.from_weights(PAIR[1]), torch.randn(5, 4, 8, 8, generator=torch.Generator())
    with torch.no_grad():
        expected = network(inputs[:, 0], guides=inputs[:, 1:])
        np.testing.assert_allclose(noise_in(network, inputs), expected, atol=2e-4)


@pytest.mark.slow
def test_training_teaches_a_single_network_to_be_a_pair(monkeypatch):
    monkeypatch.setattr(pair, "_SCORED_MOVIES", 2)
    start, material = tuple(woken(read_weights(SHIPPED["patch"]), n) for n in (0, 3)), Material([], 0, (1, 1))
    trained = pair.fit_pair(start, material, steps=400, learning_rate=0.002, seed=0, progress=False)
    before, after = pair.score_pairs([start, trained], material)
    assert after > before + 0.5


def test_train_writes_a_pair_on_request(tmp_path, monkeypatch):
    monkeypatch.setattr(assessment, "PROBES", 1)
    monkeypatch.setattr(pair, "_SCORED_MOVIES", 1)
    volume = ndimage.gaussian_filter(np.random.default_rng(0).random((12, 70, 80)), 2)
    scores = rp.train(volume, tmp_path / "w", pair=True, steps=3, progress=False, device="cpu")
    used = load_movie_denoiser(tmp_path / "w")
    change = np.abs(used.space.weights.tensors["layers.1.weight"] - PAIR[1].tensors["layers.1.weight"]).max()
    assert 0 < change < 0.01
    resting = load_segment_denoiser(tmp_path / "w").network.weights.tensors["layers.1.weight"]
    assert 0 < np.abs(resting - REST.tensors["layers.1.weight"]).max() < 0.01
    assert scores.pair_psnr[0] == pytest.approx(scores.pair_psnr[1], abs=0.3)
    with pytest.raises(rp.InputError, match="patch network"):
        rp.train(volume, tmp_path / "x", pair=True, mode="image")
