"""Finding GPUs, and sharing them out among real worker processes."""

import os
import re
import sys
import tomllib
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from cuda_emulation import emulated_cuda
from dask_cluster import dask_workers
from faulty_jobs import JOBS
from small import QUICK, ball, frames, run

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.errors import InputWarning
from redpsm3d.job.deployment import deploy, share_gpus
from redpsm3d.job.planning import make_plan
from redpsm3d.options import Options
from redpsm3d.runtime.devices import choose_gpus
from redpsm3d.solver.method import Extent
from redpsm3d.storage.tiling import whole
from redpsm3d.tuning.selection import least_settings

OPTIONS = {"rank": 2, "iterations": 2, "tile": 10}


@pytest.fixture
def no_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)


def fails(message):
    def call(*_, **__):
        raise RuntimeError(message)

    return call


def test_without_cupy_auto_is_silent_and_cuda_says_so(no_cupy, capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert choose_gpus("auto", torch=True) == ()
    assert main(["check", "--device", "cuda"]) == 2
    assert "CuPy is not installed" in capsys.readouterr().err
    assert main(["check", "--size", "8"]) == 0
    assert "All checks passed" in capsys.readouterr().out
    with pytest.raises(rp.InputError, match="not 'gpu'"):
        choose_gpus("gpu")


@pytest.mark.parametrize(
    ("part", "name", "stand_in", "message"),
    [
        ("runtime", "driverGetVersion", lambda: 0, "No NVIDIA driver"),
        ("runtime", "driverGetVersion", lambda: 11080, "supports CUDA 11.8, but CuPy was built for CUDA 12"),
        ("runtime", "getDeviceCount", fails("cudaErrorNoDevice"), "no device.*CUDA_VISIBLE_DEVICES is '7'"),
        ("nvrtc", "getVersion", fails("libnvrtc.so.12"), "NVRTC.*cannot be loaded"),
        ("nvrtc", "getSupportedArchs", lambda: (90,), "capability 8.0, but NVRTC 12 needs 9.0"),
        ("nvrtc", "getVersion", lambda: (12, 9), "PyTorch .* is not a CUDA build"),
    ],
)
def test_what_is_missing_is_named(part, name, stand_in, message, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "7")
    monkeypatch.setattr(torch.version, "cuda", None)
    with emulated_cuda() as cupy:
        setattr(getattr(cupy.cuda, part), name, stand_in)
        with pytest.raises(rp.InputError, match=message):
            choose_gpus("cuda", torch=True)
        with pytest.warns(InputWarning, match=f"Running on the CPU.*{message}"):
            assert choose_gpus("auto", torch=True) == ()


def test_auto_is_silent_if_the_user_hides_all_gpus(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with emulated_cuda(gpus=0), warnings.catch_warnings():
        warnings.simplefilter("error")
        assert choose_gpus("auto") == ()
        with pytest.raises(rp.InputError, match="CUDA_VISIBLE_DEVICES is ''"):
            choose_gpus("cuda")


NO_HEADERS = "Failed to find CUDA headers. Please install CUDA toolkit headers"  # CuPy 14's words


@pytest.mark.parametrize(
    ("get_function", "message"),
    [
        (fails(NO_HEADERS), r"runtime's headers. Install them with: pip install '.\[cuda\]'"),
        (lambda name: fails("cudaErrorDevicesUnavailable"), "GPU 0 cannot run.*DevicesUnavailable"),
        (lambda name: lambda *_: None, "GPU 0 cannot run.*wrong answer"),
    ],
    ids=["no headers", "no launch", "no effect"],
)
def test_a_gpu_that_runs_no_kernel_is_not_taken(get_function, message, capsys):
    scan = ball()[0]
    with emulated_cuda() as cupy:
        cupy.RawModule = lambda **_: SimpleNamespace(get_function=get_function)
        with pytest.warns(InputWarning, match=f"Running on the CPU.*{message}"):
            found = run(scan, iterations=1)
        with pytest.raises(rp.InputError, match=message):
            run(scan, device="cuda")
        with pytest.raises(SystemExit, match="1"):
            main(["check", "--size", "8"])
    assert re.search(f"FAILED.*{message}", capsys.readouterr().out)
    np.testing.assert_array_equal(frames(found), frames(run(scan, iterations=1, device="cpu")))


def test_the_cuda_extra_brings_the_headers():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))
    extra = project["project"]["optional-dependencies"]["cuda"]
    assert any(line.startswith("nvidia-cuda-runtime>=13") for line in extra)


def test_gpus_are_shared_out_within_those_that_are_visible(monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert share_gpus(3, 7) == ([3, 2, 2], [{"CUDA_VISIBLE_DEVICES": name} for name in "012"])
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5, GPU-1f,2")
    assert share_gpus(3, 2) == ([1, 1], [{"CUDA_VISIBLE_DEVICES": name} for name in ("5", "GPU-1f")])


def test_the_plan_fits_the_gpu():
    options = Options(rank=8, denoiser="tv", memory="64GiB", workers=4)
    extent = Extent(rp.Geometry.parallel(np.linspace(0, 3, 500), (1024, 1024)), 1, 500, whole((1024,) * 3))

    def plan(memory, tile=None):
        with emulated_cuda(memory=memory), deploy(options, in_memory=False) as deployment:
            return make_plan(
                least_settings(options).demands(options, extent), deployment.resources, tile
            ).solving

    assert len(plan(2 << 30).tiles) > len(plan(80 << 30).tiles)
    with pytest.raises(rp.InputError, match="of a GPU's memory"):
        plan(2 << 30, tile=256)


@pytest.fixture
def gpu_folder(tmp_path):
    """A process with this on its path has an emulated GPU, and leaves a file named for it on compiling."""
    with emulated_cuda():  # skips where it cannot run
        pass
    (tmp_path / "cupy.py").write_text(
        "import os, sys, pathlib, cuda_emulation\n"
        "gpu = os.environ['CUDA_VISIBLE_DEVICES']\n"
        "mark = pathlib.Path(__file__).with_name(f'used {gpu} {os.getpid()}')\n"
        "cupy, sys.modules['cupyx'] = cuda_emulation.make_modules()\n"
        "cuda, empty, zeros, from_dlpack = cupy.cuda, cupy.empty, cupy.zeros, cupy.from_dlpack\n"
        "get_default_memory_pool = cupy.get_default_memory_pool\n"
        "RawModule = lambda **given: mark.touch() or cupy.RawModule(**given)\n"
    )
    return tmp_path


def test_several_gpus_are_tried_in_another_process(gpu_folder, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    with (gpu_folder / "cupy.py").open("a") as module:
        module.write("cuda.Device = lambda index: [cuda_emulation.streams.Device(0)][index]\n")
    with emulated_cuda(gpus=2) as cupy:
        monkeypatch.syspath_prepend(gpu_folder)
        assert len(choose_gpus("cuda", most=1)) == 1
        cupy.cuda.Device = None  # a context made here would stay, in the workers' way
        with pytest.raises(rp.InputError, match=r"GPU 1 cannot run a small kernel \(IndexError"):
            choose_gpus("cuda")


def test_each_gpu_gets_its_own_process(gpu_folder, monkeypatch, capsys):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,1")
    scan = ball(16, 20)[0]
    with emulated_cuda(gpus=2):
        monkeypatch.syspath_prepend(gpu_folder)
        result = rp.reconstruct(
            scan, gpu_folder / "result", workers=3, scheduler="processes", memory="16GiB", **QUICK | OPTIONS
        )
    assert "on CUDA (2 x Emulated GPU)" in capsys.readouterr().err
    _, gpus, pids = zip(*sorted(path.name.split() for path in gpu_folder.glob("used *")), strict=True)
    assert gpus == ("1", "3", "3,1") and len({*pids, str(os.getpid())}) == 4  # the last one only tried them
    assert not any(psutil.pid_exists(int(pid)) for pid in pids)
    np.testing.assert_allclose(frames(result), frames(run(scan, device="cpu", **OPTIONS)), atol=1e-4)


def test_a_clusters_workers_keep_their_slabs_on_their_gpus(gpu_folder):
    def emulate_torch():
        from cuda_emulation.networks import emulated_torch

        sys.emulation = emulated_torch()
        sys.emulation.__enter__()

    job = JOBS["slabs"]
    variables = {"PYTHONPATH": os.pathsep.join([str(gpu_folder), *sys.path]), "CUDA_VISIBLE_DEVICES": "0"}
    with dask_workers([2], [variables]) as client:
        client.run(emulate_torch)
        found = job.run(gpu_folder / "result", scheduler=client, device="cuda", memory="8GiB")
        assert all(client.run(lambda: "redpsm3d_kernels.cuda.resident" in sys.modules).values())
    assert job.error(found) < 1e-3


def test_on_a_cluster_the_workers_gpus_count(gpu_folder, no_cupy):
    def break_the_gpu():
        sys.modules["cupy"].empty = None

    variables = {"PYTHONPATH": os.pathsep.join([str(gpu_folder), *sys.path]), "CUDA_VISIBLE_DEVICES": "0"}
    with dask_workers([2, 1], [variables] * 2) as client:
        options = Options(scheduler=client, denoiser="tv")
        with deploy(options, in_memory=False) as deployment:
            assert deployment.processor == "CUDA (1 x Emulated GPU)"
            assert 3 << 30 < deployment.resources.device_budget < (16 << 30) / 3
        one = min(client.nthreads())
        client.run(break_the_gpu, workers=[one])
        with pytest.raises(rp.InputError, match=f"1 of 2 Dask workers.*{one}: GPU 0 cannot run"):
            run(ball()[0], scheduler=client, device="cuda")
        client.run(lambda: sys.modules.update(cupy=None), workers=[one])
        with emulated_cuda():
            with pytest.warns(InputWarning), deploy(options, in_memory=False) as deployment:
                assert deployment.device == "cpu"
            with pytest.raises(rp.InputError, match=f"1 of 2 Dask workers.*{one}: CuPy is not installed"):
                run(ball()[0], scheduler=client, device="cuda")
