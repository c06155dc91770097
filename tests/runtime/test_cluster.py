"""Dask worker processes and an S3 server, all started here on loopback."""

import os
import threading
import time

import dask
import numpy as np
import pytest
from dask_cluster import QUIET, dask_workers
from distributed import Client, LocalCluster, get_worker
from dying import dying_once
from faulty_jobs import JOBS, narrow
from long_scan import LOCAL, drainage, movie
from s3_server import local_bucket
from small import ball, frames, run

import redpsm3d as rp
from redpsm3d.instrument.calibration import Calibration
from redpsm3d.job import stages
from redpsm3d.job.admission import routed
from redpsm3d.job.deployment import deploy
from redpsm3d.job.piece_task import PieceTask
from redpsm3d.model.pacing import Pacing
from redpsm3d.options import Options
from redpsm3d.runtime.cluster import ClusterRunner
from redpsm3d.runtime.remote import check_workers
from redpsm3d.storage.stores import open_store
from redpsm3d.tuning.selection import local_settings

OPTIONS = {"tile": 12, "iterations": 2}


@pytest.fixture(scope="module")
def client():
    with (
        # Otherwise a worker that is killed again 15 s after its first death is not restarted.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **QUIET) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def expected():
    return frames(run(ball()[0], **OPTIONS))


def test_workers_read_and_write_the_stores_themselves(client, expected, tmp_path, monkeypatch):
    ball()[0].save(tmp_path / "scan")
    scan, touched = rp.load_scan(tmp_path / "scan"), []
    with monkeypatch.context() as patch:
        store = type(open_store(tmp_path))
        get, put = store.get, store.put
        patch.setattr(stages, "calibrate", lambda *_: Calibration())  # both read a sample here
        patch.setattr(stages, "verdict", lambda *_: None)
        patch.setattr(
            store,
            "get",
            lambda self, key, shape, *more, **named: (
                touched.append(len(shape)) or get(self, key, shape, *more, **named)
            ),
        )
        patch.setattr(
            store,
            "put",
            lambda self, key, values, *more: touched.append(values.ndim) or put(self, key, values, *more),
        )
        result = run(scan, tmp_path / "r", scheduler=client.scheduler.address, **OPTIONS)
    assert max(touched) == 2  # tables alone: no projections and no volumes
    np.testing.assert_allclose(frames(result), expected, atol=1e-5)


def test_windows_of_time_go_to_the_workers(client, tmp_path):
    scan = drainage()[0]
    found, expected = (
        movie(rp.reconstruct(scan, tmp_path / name, tile=12, scheduler=scheduler, **LOCAL))
        for name, scheduler in (("cluster", client), ("threads", "threads"))
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
def test_with_few_slabs_each_worker_takes_one_with_all_its_threads(tmp_path):
    job = JOBS["slabs"]
    with dask_workers([2, 2], [{}, {}]) as client:
        with deploy(Options(scheduler=client, memory="1GiB"), in_memory=False) as deployment:
            options, pacing = Options(basis="local"), Pacing.of(job.scan.geometry, job.scan.times)
            plan = routed(job.scan, options, local_settings(options, pacing), deployment.resources)[1]
        assert (plan.at_once, plan.threads, plan.solving.scratch_in_memory) == (2, 2, True)
        assert job.error(job.run(tmp_path / "r", scheduler=client, memory="1GiB")) < 1e-4


def test_a_client_serves_a_job_without_a_path_and_stays_open(client, expected):
    np.testing.assert_allclose(frames(run(ball()[0], scheduler=client, **OPTIONS)), expected, atol=1e-5)
    assert client.status == "running"


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize("kind", JOBS)
def test_a_worker_killed_as_it_writes(client, tmp_path, kind):
    job, mark = JOBS[kind], tmp_path / "killed"
    client.wait_for_workers(2, timeout=120)
    before = set(client.run(os.getpid).values())
    client.run(dying_once(kind, mark))
    job.scan.save(tmp_path / "scan")
    result = job.run(tmp_path / "r", rp.load_scan(tmp_path / "scan"), scheduler=client)
    client.wait_for_workers(2, timeout=120)
    assert len(before - set(client.run(os.getpid).values())) == 1
    assert job.error(result) < 1e-4


def test_a_worker_that_cannot_see_the_store_is_reported(client):
    with pytest.raises(rp.InputError, match="does not see the files"):
        check_workers(ClusterRunner(client), open_store("memory://only-in-this-process"), "scratch")


def test_a_free_worker_does_not_wait_for_a_slow_one(client, tmp_path):
    def task(index):
        deadline = time.monotonic() + 30
        while index == 0 and len(list(tmp_path.iterdir())) < 4 and time.monotonic() < deadline:
            time.sleep(0.01)
        (tmp_path / str(index)).touch()
        return index, len(list(tmp_path.iterdir()))

    found = [result for results in ClusterRunner(client).in_order(task, 5, 2) for result in results]
    assert [index for index, _ in found] == list(range(5)) and found[0][1] == 5


@pytest.mark.parametrize("threads", [1, 2])
def test_workers_that_join_get_long_tasks_one_at_a_time(threads):
    def task(_):
        start = time.monotonic()
        time.sleep(0.7)
        return get_worker().name, start

    with (
        LocalCluster(
            n_workers=1, threads_per_worker=threads, processes=False, protocol="tcp", **QUIET
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        runner, admitted, found = ClusterRunner(client), [], []
        runner.admit = lambda: admitted.append(True)
        for results in runner.in_order(task, 12, 1):
            cluster.scale(3)
            found += results
    starts = [sorted(start for name, start in found if name == worker) for worker in range(3)]
    assert admitted and all(len(own) >= 2 and np.diff(own).min() > 0.69 for own in starts)


def test_a_worker_that_joins_and_cannot_see_the_store_stops_the_job(tmp_path):
    with dask_workers([1], [{}]) as client, deploy(Options(scheduler=client), in_memory=False) as deployment:
        store = open_store(tmp_path)
        with deployment.runner(1, store) as runner:
            runner._threads = {}  # as if this one had joined since
            client.run(lambda: setattr(type(store), "read_bytes", lambda *_: None))
            with pytest.raises(rp.InputError, match="does not see the files"):
                runner.map(abs, 2)


@pytest.mark.slow
def test_workers_that_replace_others_in_mid_job_get_slabs(tmp_path, monkeypatch):
    narrow(4, 16 * 14).save(tmp_path / "scan")
    scan, names, solve = rp.load_scan(tmp_path / "scan"), [], PieceTask.run
    expected = movie(rp.reconstruct(scan, **LOCAL))

    def slowly(*given):
        names.append(get_worker().name)
        time.sleep(0.6)
        return solve(*given)

    def replace_two():
        while len(names) < 4 and client.status == "running":
            time.sleep(0.02)
        cluster.scale(6)
        client.wait_for_workers(6)
        client.retire_workers(names=[1, 2])

    monkeypatch.setattr(PieceTask, "run", slowly)
    with (
        LocalCluster(n_workers=3, threads_per_worker=1, processes=False, protocol="tcp", **QUIET) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        (changing := threading.Thread(target=replace_two)).start()
        result = rp.reconstruct(scan, tmp_path / "r", scheduler=client, memory="1GiB", **LOCAL)
        changing.join()
    assert set(names) == set(range(6))
    np.testing.assert_allclose(movie(result), expected, atol=1e-5)


@pytest.mark.slow
def test_an_adaptive_cluster_starts_from_no_workers(tmp_path):
    job = JOBS["slabs"]
    job.scan.save(tmp_path / "scan")
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", **QUIET) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=2, interval="0.2s")
        result = job.run(tmp_path / "r", rp.load_scan(tmp_path / "scan"), scheduler=client, memory="1GiB")
    assert job.error(result) < 1e-4


def test_few_tasks_are_in_flight(client):
    def known_to_the_scheduler(index):
        from distributed import get_client

        return get_client().run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    counts = ClusterRunner(client).map(known_to_the_scheduler, 150)
    assert len(counts) == 150 and max(counts) < 60


@pytest.fixture
def bucket():
    with local_bucket() as url:
        yield url


def test_scan_and_result_on_s3(bucket):
    scan = ball()[0]
    scan.save(f"{bucket}/scan.zarr")
    remote = rp.load_scan(f"{bucket}/scan.zarr")
    run(remote, f"{bucket}/result.zarr", iterations=1)
    run(remote, f"{bucket}/result.zarr", iterations=2)
    np.testing.assert_array_equal(
        frames(rp.open_result(f"{bucket}/result.zarr")), frames(run(scan, iterations=2))
    )
    assert (
        len(open_store(f"{bucket}/result.zarr").names("generations")) == 2
    )  # the last one, and the metadata
    with pytest.raises(rp.InputError, match="not a redpsm3d result"):
        run(scan, f"{bucket}/scan.zarr")
