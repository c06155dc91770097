"""What goes wrong on real GPUs and on Windows, acted out here."""

import os
import threading
from concurrent.futures import Future

import numpy as np
import pytest
import torch
from analytic import relative_error
from cuda_emulation import emulated_cuda
from cuda_emulation.networks import emulated_torch
from small import ball, frames, run

import redpsm3d as rp
from redpsm3d.job import stages
from redpsm3d.priors import load_denoiser, tensors
from redpsm3d.priors.sparing import sparing
from redpsm3d.projector.fourier_route import SliceStacks
from redpsm3d.runtime import devices, scheduling
from redpsm3d.storage import stores


def test_the_emulation_refuses_tensors_of_two_devices():
    with emulated_cuda(gpus=2), emulated_torch():
        with devices.gpu_arrays("cuda:1").entered() as second:
            theirs = second.zeros(3)
        with devices.gpu_arrays("cuda").entered() as gpu:
            for other in (torch.zeros(3), theirs):
                with pytest.raises(RuntimeError, match="one device"):
                    gpu.zeros(3) + other
            with pytest.raises(RuntimeError, match="kernel of GPU 0"):
                gpu.download(theirs)
            assert not gpu.download(gpu.zeros(3) + gpu.from_peer(theirs)).any()


def test_the_solvers_are_loaded_before_any_task(monkeypatch):
    calls, solve = [], torch.linalg.solve
    monkeypatch.setattr(
        torch.linalg, "solve", lambda *given: calls.append(threading.current_thread()) or solve(*given)
    )
    with emulated_cuda(), emulated_torch():
        devices.choose_gpus("cuda", torch=True)
    assert calls == [threading.current_thread()]


def test_a_pytorch_that_lacks_the_card_falls_back_on_the_cpu(monkeypatch):
    def lacking(*_):
        raise RuntimeError("no kernel image is available")

    monkeypatch.setattr(torch, "conv2d", lacking)
    with emulated_cuda(), emulated_torch():
        with pytest.warns(rp.InputWarning, match="PyTorch cannot run on GPU 0.*no kernel image"):
            assert not devices.choose_gpus("auto", torch=True)
        assert devices.choose_gpus("auto")


def test_a_denoiser_object_follows_its_frames_to_the_gpu():
    scan, options = ball(12, 16)[0], {"rank": 2, "iterations": 2, "memory": "16GiB"}
    expected = frames(run(scan, denoiser="patch", **options))
    with emulated_cuda(), emulated_torch():
        found = frames(run(scan, denoiser=load_denoiser("patch"), device="cuda", **options))
    assert relative_error(found, expected) < 1e-3


def test_no_batch_passes_the_limit_of_older_cudnns(monkeypatch):
    denoiser, batches = load_denoiser("patch"), []
    monkeypatch.setattr(tensors, "_room", lambda _: 2)
    monkeypatch.setattr(
        denoiser.evaluator.network, "forward", lambda some, *_: batches.append(len(some)) or some
    )
    tensors.noise_in_patches(denoiser, torch.randn(100_000, 1, 8, 8), 1.0, sparing())
    assert len(batches) == 2 and max(batches) <= 65_535


def test_the_plan_takes_the_memory_that_is_free():
    with emulated_cuda(memory=16 << 30, taken=11 << 30):
        assert devices.choose_gpus("cuda")[0].memory == 5 << 30


def test_a_gpus_stacks_have_room_for_whole_spectra():
    stacks = SliceStacks.of((16, 2048, 2048), (4800, 16, 2048), 16, True, 1, 2 << 30, 4, on_gpu=True)
    assert 4 * 16 * stacks.volumes * stacks.slices * 2048**2 < stacks.task_bytes < 2 << 30


def test_a_full_gpu_is_one_message_and_the_job_goes_on(tmp_path, monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError("CUDA out of memory")

    with monkeypatch.context() as patch, pytest.raises(rp.InputError, match="GPU ran out of memory"):
        patch.setattr(stages, "solve", full)
        run(ball()[0], tmp_path / "r")
    assert run(ball()[0], tmp_path / "r").finished


def test_waits_have_a_timeout(monkeypatch):
    future, timeouts, wait = Future(), [], scheduling.wait
    monkeypatch.setattr(
        scheduling, "wait", lambda futures, timeout: timeouts.append(timeout) or wait(futures, 0.01)
    )
    threading.Timer(0.1, future.set_result, [7]).start()
    assert scheduling.awaited([future]) == [7] and len(timeouts) > 1 and max(timeouts) <= 1


def test_a_header_is_replaced_once_its_reader_has_closed_it(tmp_path, monkeypatch):
    refusals, replace = iter(range(3)), os.replace

    def as_on_windows(*paths):
        if next(refusals, None) is not None:
            raise PermissionError(13, "The file is in use")
        replace(*paths)

    monkeypatch.setattr(stores, "_PAUSES", [0] * 10)
    monkeypatch.setattr(os, "replace", as_on_windows)
    (store := stores.open_store(tmp_path)).put("zarr.json", np.ones(1, np.uint8))
    assert store.read_bytes("zarr.json") == b"\1"
