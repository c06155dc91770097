"""Run by test_hosts.py, as the client's host in namespaces of its own: it makes the other hosts and runs jobs on them.

Each host has its own name, network and working folder. They share only the installed code, and have no route out.
"""

import itertools
import json
import os
import queue
import subprocess
import sys
import threading
import time
from pathlib import Path

ADDRESSES = {"client": 1, "store": 2, "scheduler": 3, "worker-1": 4, "worker-2": 5}
ADDRESSES = {host: f"10.17.0.{number}" for host, number in ADDRESSES.items()}
SCHEDULER = f"tcp://{ADDRESSES['scheduler']}:8786"
VARIABLES = {
    "FSSPEC_S3": json.dumps(
        {"endpoint_url": f"http://{ADDRESSES['store']}:9000", "key": "test", "secret": "test"}
    ),
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "10s",  # five minutes by default
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s",
    "DASK_LOGGING__DISTRIBUTED": "error",
}
FAILURES = [("500 Internal Server Error", "InternalError"), ("503 Service Unavailable", "SlowDown")]


def serve_s3():
    """Fails one request in 40, and prints each: who, what and whether it failed."""
    import logging

    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    s3, numbers = create_backend_app("s3"), itertools.count(1)

    def unreliable(request, respond):
        turn, place = divmod(next(numbers), 40)
        seen = [request["REMOTE_ADDR"], request["REQUEST_METHOD"], request["PATH_INFO"], place == 0]
        os.write(1, f"{json.dumps(seen)}\n".encode())
        if place:
            return s3(request, respond)
        status, code = FAILURES[turn % 2]
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond(status, [("Content-Type", "application/xml")])
        return [f"<Error><Code>{code}</Code></Error>".encode()]

    server = make_server(ADDRESSES["store"], 9000, unreliable, threaded=True)
    print("ready", flush=True)
    server.serve_forever()


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


def wire():
    subprocess.run(["mount", "-t", "tmpfs", "none", "/run"], check=True)  # where ip keeps the names
    ip("link set dev lo up")
    ip("link add name switch up type bridge")
    ip(f"address add {ADDRESSES['client']}/24 dev switch")
    for host in list(ADDRESSES)[1:]:
        ip(f"netns add {host}")
        ip(f"link add name {host} up master switch type veth peer name eth0 netns {host}")
        ip(f"-n {host} address add {ADDRESSES[host]}/24 dev eth0")
        ip(f"-n {host} link set dev eth0 up")
        ip(f"-n {host} link set dev lo up")


def start(host, *arguments, **given):
    """Python on a host, with an empty folder in the place of ours."""
    boot = 'hostname "$0" && mount -t tmpfs none "$TMPDIR" && cd "$TMPDIR" && exec "$@"'
    command = ["ip", "netns", "exec", host, "unshare", "--uts", "sh", "-c", boot, host]
    return subprocess.Popen([*command, sys.executable, *arguments], **{"stdout": sys.stderr} | given)


class Traffic(threading.Thread):
    """What the store was asked. The first worker to ask for a path that starts with ``trap`` is cut off."""

    def __init__(self, lines):
        super().__init__(daemon=True)
        self.lines, self.requests, self.trap, self.cut = lines, [], None, queue.Queue()

    def run(self):
        hosts = {address: host for host, address in ADDRESSES.items()}
        for address, method, path, failed in map(json.loads, self.lines):
            self.requests.append((hosts[address], method, path, failed))
            if self.trap and "worker" in hosts[address] and path.startswith(self.trap):
                self.trap = None
                ip(f"link set dev {hosts[address]} nomaster")  # its packets vanish, and nobody is told
                self.cut.put(hosts[address])

    def cut_off(self, trap, wait):
        """Returns the thread that plugs the worker in again once ``wait`` returns."""

        def mend():
            host = self.cut.get()
            wait()
            ip(f"link set dev {host} master switch")

        self.trap, mender = trap, threading.Thread(target=mend, daemon=True)
        mender.start()
        return mender


def main(folder):
    os.environ.update(VARIABLES, TMPDIR=str(folder))
    wire()
    store = start("store", __file__, stdout=subprocess.PIPE, text=True)
    unwatched = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    start("scheduler", "-m", "distributed.cli.dask_scheduler", "--host", SCHEDULER, *unwatched)
    for host in ("worker-1", "worker-2"):
        own = ["--name", host, "--host", ADDRESSES[host], "--nthreads", "1", "--memory-limit", "2GiB"]
        start(host, "-m", "distributed.cli.dask_worker", SCHEDULER, "--no-nanny", *own, *unwatched)

    import fsspec
    from distributed import Client
    from faulty_jobs import JOBS

    import redpsm3d as rp
    from redpsm3d.job import deployment

    deployment.available_cores = lambda: 2  # so that each worker takes a slab, whatever this machine has

    assert store.stdout.readline() == "ready\n"
    traffic, found = Traffic(store.stdout), {}
    traffic.start()
    fsspec.filesystem("s3").mkdir("lab")
    client = Client(SCHEDULER, timeout=120, set_as_default=False)
    client.wait_for_workers(2, timeout=120)
    try:
        JOBS["global"].run(folder / "in a folder", scheduler=client)
    except rp.InputError as error:
        found["refusal"] = str(error)

    def until_dropped():
        while len(client.nthreads()) == 2:
            time.sleep(0.1)

    for name, trap, wait in [
        ("global", "/lab/global/generations/2-", lambda: time.sleep(1)),
        ("slabs", "/lab/slabs/generations/", until_dropped),
    ]:
        job = JOBS[name]
        job.scan.save(f"s3://lab/scan-{name}")
        mender = traffic.cut_off(trap, wait)
        result = job.run(f"s3://lab/{name}", rp.load_scan(f"s3://lab/scan-{name}"), scheduler=client)
        mender.join(10)
        found[name] = {
            "mended": not mender.is_alive(),
            "workers": len(client.nthreads()),
            "error": job.error(result),
        }
    (folder / "found.json").write_text(json.dumps(found | {"requests": traffic.requests}))
    os._exit(0)  # the other hosts end with this process, which is the first of its namespace


if __name__ == "__main__":
    main(Path(sys.argv[1])) if sys.argv[1:] else serve_s3()
