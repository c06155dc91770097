"""Jobs that keep their arrays on GPUs, against the CPU's."""

from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from analytic import relative_error
from cuda_emulation import emulated_cuda
from cuda_emulation.networks import emulated_torch
from faulty_jobs import JOBS, narrow
from long_scan import LOCAL, drainage, movie
from sliding_grains import sliding_scan
from small import QUICK, ball, with_holes

import redpsm3d as rp
from redpsm3d.job import commits, partition, solve
from redpsm3d.job.admission import routed
from redpsm3d.job.forecast import forecast
from redpsm3d.model.pacing import Pacing
from redpsm3d.options import Options
from redpsm3d.projector import fourier_route
from redpsm3d.runtime import devices
from redpsm3d.solver.local import following
from redpsm3d.storage import tiling
from redpsm3d.storage.stores import TRAFFIC
from redpsm3d.tuning import trials
from redpsm3d.tuning.selection import local_settings
from redpsm3d_kernels.cuda.lanes import Lane
from redpsm3d_kernels.cuda.tensors import GpuArrays

NETWORK = QUICK | {"denoiser": "patch", "iterations": 2}
CASES = {
    "global": (lambda: ball(16, 20)[0], NETWORK | {"rank": 2, "temporal_dim": 3, "tile": 10}),
    "sharpened": (
        lambda: ball(12, 16)[0],
        NETWORK | {"rank": 2, "detector_sharpness": 0.1, "init": "random"},
    ),
    "motion": (lambda: ball(12, 16)[0], NETWORK | {"rank": 2, "motion": "on"}),
    "runs": (lambda: drainage(12)[0], LOCAL | {"tile": 20}),
    "upright runs": (lambda: narrow(9, 9), LOCAL),
    "cone": (JOBS["cone"].make_scan, JOBS["cone"].options),
    "region": (lambda: with_holes(drainage(8, 2)[0], (1, 2, 32)), LOCAL | {"region": np.s_[1:, :6, 20:24]}),
    "windows in a slab": (lambda: narrow(130, 1), LOCAL | {"iterations": 2}),
    "slabs": (lambda: narrow(4, 44), LOCAL | {"iterations": 2}),
    "paths": (sliding_scan, LOCAL | {"iterations": 5}),
    "weighted global": (lambda: with_holes(ball(12, 16)[0]), NETWORK | {"rank": 2, "temporal_dim": 3}),
    "weighted slabs": (lambda: with_holes(narrow(4, 24)), LOCAL | {"iterations": 2}),
    "weighted pixels": (lambda: with_holes(narrow(9, 2), (1, 2, 8)), LOCAL),
}


def run(case, device, path=None, **options):
    make_scan, own = CASES[case]
    return rp.reconstruct(
        make_scan(), path, **{"progress": False, "memory": "16GiB"} | own | options, device=device
    )


@cache
def on_cpu(case):
    return run(case, "cpu")


def error(result, case):
    residuals = (np.array([entry["residual"] for entry in each.history]) for each in (result, on_cpu(case)))
    return max(relative_error(movie(result), movie(on_cpu(case))), relative_error(*residuals))


@contextmanager
def machine(gpus, memory=16 << 30):
    """Several GPUs are proven in another process, which has no emulation."""
    with (
        emulated_cuda(gpus=gpus, memory=memory),
        emulated_torch(),
        patch.object(devices, "_proof_in_another_process", devices._proof),
    ):
        yield


@contextmanager
def calls_of(owner, name):
    with patch.object(owner, name, autospec=True, side_effect=getattr(owner, name)) as watched:
        yield watched.call_args_list


@pytest.mark.parametrize("case", CASES)
def test_a_job_that_stays_on_its_gpu_matches_the_cpu(case, cuda):
    with calls_of(GpuArrays, "paste") as summed:
        found = run(case, "cuda")
    assert summed and error(found, case) < (1e-2 if cuda is None or case in ("paths", "motion") else 1e-4)


@pytest.mark.parametrize("case", ["global", "runs", "paths"])
def test_a_gpu_without_room_is_fed_tile_by_tile(case):
    with machine(1, 3 << 30), calls_of(GpuArrays, "paste") as summed:
        found = run(case, "cuda")
    assert not summed and error(found, case) < (1e-2 if case == "paths" else 1e-4)


def test_the_fourier_route_runs_there(cuda, monkeypatch):
    monkeypatch.setattr(fourier_route, "_LEAST_WORK", 0)
    monkeypatch.setattr(fourier_route, "_A_TRANSFORM", 0)
    found, expected = (run("runs", device) for device in ("cuda", "cpu"))
    assert found.settings["route"] == expected.settings["route"] == "fourier"
    assert relative_error(movie(found), movie(expected)) < (1e-2 if cuda is None else 1e-3)


def test_trials_take_that_route_too_and_as_few_tasks_however_many_cores_there_are(cuda, monkeypatch):
    monkeypatch.setattr(fourier_route, "_LEAST_WORK", 0)
    monkeypatch.setattr(fourier_route, "_A_TRANSFORM", 0)
    monkeypatch.setattr(tiling, "_WORTH_SHARING", 0)
    monkeypatch.setattr(trials, "available_cores", lambda: 16)
    with calls_of(trials, "admm_step") as steps:
        found = run("runs", "cuda", strength="auto")
    operators = [call.args[1].operator for call in steps]
    assert operators and all(each.stacks and len(each.tiles) == 1 for each in operators)
    errors, expected = (
        [trial["held_out_error"] for trial in result._record.selection]
        for result in (found, run("runs", "cpu", strength="auto"))
    )
    assert errors == pytest.approx(expected, rel=1e-2)


def test_iterations_move_no_volume_and_write_nothing(tmp_path):
    def traffic(iterations):
        before = TRAFFIC.written
        with machine(1), calls_of(Lane, "receive") as received:
            run("global", "cuda", tmp_path / str(iterations), iterations=iterations, temporal_dim=2, tile=16)
        return TRAFFIC.written - before, sum(call.args[1].nbytes for call in received)

    (written, received), (written_later, received_later) = traffic(2), traffic(4)
    assert max(written_later - written, received_later - received) < 4 * 16**3


def test_slices_are_traced_together_and_their_frames_stay_on_the_gpus():
    scan, options = sliding_scan(2), CASES["paths"][1] | {"memory": "16GiB"}
    with machine(2), calls_of(following, "trace") as traced, calls_of(Lane, "receive") as received:
        found = rp.reconstruct(scan, device="cuda", **options)
    assert [len(call.args[3]) for call in traced] == [2]
    a_movie = 4 * found.settings["rank"] * np.prod(scan.geometry.volume_shape)
    assert sum(call.args[1].nbytes for call in received) < 3 * a_movie
    assert relative_error(movie(found), movie(rp.reconstruct(scan, device="cpu", **options))) < 1e-2


@pytest.mark.parametrize(("case", "shared"), [("global", True), ("runs", True), ("slabs", False)])
def test_a_second_gpu_adds_nothing_to_the_disk(case, shared, tmp_path):
    """Each takes its own slabs. Otherwise they share the tiles, and copy between themselves."""

    def traffic(gpus):
        before = TRAFFIC.read + TRAFFIC.written
        with machine(gpus), calls_of(GpuArrays, "inner") as used, calls_of(GpuArrays, "from_peer") as copied:
            found = run(case, "cuda", tmp_path / str(gpus))
        moved = TRAFFIC.read + TRAFFIC.written - before
        assert len({call.args[0] for call in used}) == gpus and bool(copied) == (shared and gpus > 1)
        assert error(found, case) < 1e-4
        return moved

    assert traffic(2) < 1.02 * traffic(1)


def test_it_commits_when_due_and_continues_on_any_device(tmp_path, monkeypatch):
    iterate = commits.iterate

    def failing(*given):
        yield next(iterate(*given))
        raise KeyboardInterrupt

    for device in ("cpu", "cuda"):
        with machine(1):
            with monkeypatch.context() as stopped, pytest.raises(KeyboardInterrupt):
                stopped.setattr(commits, "iterate", failing)
                stopped.setattr(solve, "COMMIT_SECONDS", 0)
                run("global", "cuda", tmp_path / device)
            with pytest.warns(rp.InputWarning, match="unfinished"):
                assert len(rp.open_result(tmp_path / device).history) == 1
            assert error(run("global", device, tmp_path / device), "global") < 1e-4


def test_a_dry_run_says_what_stays_there():
    with machine(2):
        lines = forecast(narrow(8, 44), Options(basis="local", memory="16GiB"), timed=True)
    assert lines["On GPUs"].startswith("2,") and "on a GPU" in lines["Pieces"] and "Time" in lines


@pytest.mark.parametrize(
    ("kind", "gibibytes", "workers", "at_once"),
    [("threads", 60, 1, 4), ("threads", 12, 4, 0), ("cluster", 60, 1, 8), ("threads", 2, None, None)],
)
def test_a_piece_that_is_too_large_for_one_gpu_is_shared(kind, gibibytes, workers, at_once):
    geometry, options = rp.Geometry.parallel(np.arange(4000) * np.pi / 100, (256, 1024)), Options()
    scan = rp.Scan(np.broadcast_to(np.float32(0), geometry.projection_shape), geometry)
    resources = partition.Resources(
        64 << 30, 8, 8, kind, False, 2 << 30, 4 * (kind == "threads"), gibibytes << 30, 8
    )
    settings, plan = routed(
        scan, options, local_settings(options, Pacing.of(geometry, scan.times)), resources
    )
    assert settings.fourier == bool(workers) == bool(plan.on_gpus)
    assert not workers or (plan.solving.workers, plan.at_once) == (workers, at_once)


def planned(gibibytes, **options):
    geometry, options = rp.Geometry.parallel(np.arange(4000) * np.pi / 100, (64, 1024)), Options(**options)
    scan = rp.Scan(np.broadcast_to(np.float32(0), geometry.projection_shape), geometry)
    resources = partition.Resources(64 << 30, 8, 8, "threads", False)
    if gibibytes:
        resources = replace(resources, device_budget=2 << 30, gpus=1, device_memory=gibibytes << 30)
    return routed(scan, options, local_settings(options, Pacing.of(geometry, scan.times)), resources)


def test_slabs_get_thinner_if_that_keeps_them_on_a_gpu_and_more_memory_never_hurts():
    found = [planned(gibibytes) for gibibytes in range(8, 32)]
    slices = [settings.piece[1] * plan.on_gpus for settings, plan in found]
    assert slices == sorted(slices) and set(slices) == {0, 4, 8, 16}


@pytest.mark.parametrize("region", [None, np.s_[:32, :128, :128]])
def test_slabs_on_a_gpu_need_no_more_disk(region):
    on_gpu, on_host = (planned(gibibytes, region=region)[1] for gibibytes in (60, 0))
    assert on_gpu.on_gpus and on_gpu.host.disk_bytes == on_host.host.disk_bytes < on_gpu.looking_bytes
