"""The CUDA back end against the CPU's. test_projector.py runs the conformance suite on it as well."""

import runpy
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from analytic import GEOMETRIES, relative_error, tigre
from hypothesis import given
from hypothesis import strategies as st
from small import ball, frames, run

from redpsm3d.cli import main
from redpsm3d.cli.resident_checks import check_resident
from redpsm3d.model.motion.field import Deformation
from redpsm3d.priors import Block, Step, load_denoiser
from redpsm3d.priors.tensors import denoise
from redpsm3d.projector.projection import adjoint, forward, gradient, operator_in_memory
from redpsm3d.runtime.devices import backend, find_gpus, gpu_arrays
from redpsm3d.runtime.scheduling import local_threads
from redpsm3d.storage.tiling import corner_of, widened, within
from redpsm3d_kernels.cuda import lanes, programs
from redpsm3d_kernels.cuda.backend import SOURCES, CudaBackend
from redpsm3d_kernels.cuda.programs import Program


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


@pytest.mark.parametrize("capability", [75, 80, 90])
def test_every_source_compiles_with_nvrtc(capability):
    tool = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "cuda_resources.py"))
    if tool["load_nvrtc"]() is None:
        pytest.skip("needs NVRTC: pip install nvidia-cuda-nvrtc")
    for program, kernels in {
        Program("columns", 8): {"forward", "back"},
        Program("points", 16, 3): {"forward", "back", "gradient"},
        Program("points", 1, 0, planar=True): {"forward", "back"},
        **SOURCES,
    }.items():
        usages = tool["compile_for"](program, capability)
        assert set(usages) == set(kernels)
        assert max(usage.local_bytes for usage in usages.values()) < 4 * 8, "the sums have left the registers"


def assert_matches_cpu(geometry, weights, strain=None):
    cpu = operator_in_memory(geometry, weights, 1)
    if strain is not None:
        shape = (2, 2, 1, 5, 4) if cpu.rays.layout == "planar" else (2, 3, 4, 5, 4)
        motion = Deformation(strain * noise(shape).astype(float), 0.6)
        cpu = replace(cpu, motion=motion, phases=np.linspace(0, 1, len(geometry)))
    volumes, views = noise((weights.shape[1], *geometry.volume_shape)), noise(geometry.projection_shape, 1)
    with local_threads(1) as runner:
        found, expected = (
            [
                forward(operator, runner, volumes),
                adjoint(operator, runner, views),
                *(gradient(operator, runner, volumes, views) if strain else ()),
            ]
            for operator in (replace(cpu, device="cuda"), cpu)
        )
    # The gradient by the field jumps where rounding moves an edge to the next pixel.
    for ours, theirs, limit in zip(found, expected, (1e-4, 1e-4, 1e-4, 2e-2, 1e-3), strict=False):
        assert relative_error(ours, theirs) < limit


@pytest.mark.parametrize("name", ["cone-offsets-0.5", "cone-flipped", "cone-tilted-1", "cone-slice-1"])
def test_kernels_match_the_cpu(name, cuda):
    assert_matches_cpu(GEOMETRIES[name], noise((10, 3)))


@pytest.mark.parametrize("strain", [0.05, 0.6], ids=["mild", "folding"])
@pytest.mark.parametrize("name", ["cone-offsets-1", "cone-slice-0.5"])
def test_motion_kernels_match_the_cpu(name, strain, cuda):
    assert_matches_cpu(GEOMETRIES[name], noise((10, 2)), strain)


@pytest.mark.parametrize("strain", [None, 0.05])
def test_more_volumes_than_registers_hold_and_views_that_see_none(strain, cuda):
    weights = noise((70, 35))
    weights[:30, :16] = weights[:, 16:32] = weights[41] = 0
    assert_matches_cpu(tigre(angles=np.linspace(0, 6, 70), voxels=(7, 9, 10)), weights, strain)


def test_a_shadow_larger_than_the_patch(cuda, monkeypatch):
    monkeypatch.setattr(programs, "_patch", lambda *_: (2, 3, 8))
    assert_matches_cpu(GEOMETRIES["cone-tilted-1"], noise((10, 3)))


def test_threads_share_a_gpu_and_its_pinned_buffers_are_reused(cuda, monkeypatch):
    monkeypatch.setattr(lanes, "BUFFER_FLOATS", 100)
    gpu = CudaBackend()  # its small buffers must not outlive the test

    def task(seed):
        values = noise((3, 11, 7, 5), seed).transpose(0, 3, 2, 1)
        expected, tile = values.copy(), gpu.upload(values)
        values[:] = np.nan
        np.testing.assert_array_equal(gpu.download(tile), expected)
        with gpu.lane() as lane:
            return lane

    used = set()
    for _ in range(3):
        with ThreadPoolExecutor(4) as pool:
            used |= set(pool.map(task, range(12)))
    assert len(used) <= 4


@given(
    name=st.sampled_from(["patch", "image"]),
    shape=st.tuples(*[st.integers(1, 22)] * 3),
    corner=st.tuples(*[st.floats(0, 0.99)] * 3),
    iteration=st.integers(0, 8),
)
def test_denoising_tensors_equals_the_numba_path(name, shape, corner, iteration):
    denoiser, step = load_denoiser(name, float32=True), Step(0.5, iteration, 0, shape)
    region = tuple(slice(int(c * n), min(int(c * n) + 11, n)) for c, n in zip(corner, shape, strict=True))
    wide = widened(region, denoiser.halo(step), shape)
    movie = 3 + noise((2, *shape)) * np.linspace(0, 1, shape[2], dtype=np.float32) ** 3  # flat to textured
    block = Block(movie[:, *wide], corner_of(wide), within(region, wide))
    found = denoise(denoiser, replace(block, frames=torch.tensor(block.frames)), step)
    np.testing.assert_allclose(found.numpy(), denoiser(block, step), atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"denoiser": "tv"},
        {"denoiser": "image", "prior_step": "single"},
        {"denoiser": "patch", "basis": "local", "rank": 6},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_a_reconstruction_matches_the_cpu(options, cuda):
    scan, options = (
        ball(16, 20)[0],
        {"rank": 2, "iterations": 2, "tile": 10, "workers": 2} | options,
    )
    found, expected = (frames(run(scan, device=device, **options)) for device in ("cuda", "cpu"))
    assert relative_error(found, expected) < (1e-2 if cuda is None else 1e-4)
    assert cuda is None or bool(cuda) == (options["denoiser"] != "tv")


def test_check_finds_a_wrong_kernel_of_a_job_that_stays_on_its_gpu(cuda, monkeypatch):
    assert check_resident("paths", 0).passed
    monkeypatch.setattr(type(gpu_arrays("cuda")), "correlate", lambda self, array, *_, **__: array)
    assert not check_resident("paths", 0).passed


def test_check_compares_each_gpu_with_the_cpu(cuda, capsys, monkeypatch):
    assert main(["check", "--device", "cuda", "--size", "8"]) == 0
    assert capsys.readouterr().out.count(" ok\n") == 8 + 11 * len(find_gpus().gpus)
    # Wrong, but still its own adjoint
    monkeypatch.setattr(type(backend("cuda")), "_weighed", lambda self, windows, views: windows)
    with pytest.raises(SystemExit, match="1"):
        main(["check", "--size", "8"])
    assert "FAILED" in capsys.readouterr().out
