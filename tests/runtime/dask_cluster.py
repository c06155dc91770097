"""A Dask cluster on loopback whose workers differ in their threads and environment."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager

from distributed import Client, LocalCluster

QUIET = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}
FLAGS = "--host 127.0.0.1 --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0 --memory-limit 0"


@contextmanager
def dask_workers(threads, variables):
    with ExitStack() as stack:
        cluster = stack.enter_context(LocalCluster(n_workers=0, **QUIET))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        for count, own in zip(threads, variables, strict=True):
            command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
            environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), **own}
            worker = subprocess.Popen([*command, "--nthreads", str(count), *FLAGS.split()], env=environment)
            stack.callback(worker.wait)
            stack.callback(worker.kill)
        client.wait_for_workers(len(threads), timeout=120)
        yield client
