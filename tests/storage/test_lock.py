"""One writer at a time, on file systems with locks and without."""

import errno
import os
import socket
import subprocess
import sys
import time

import pytest

import redpsm3d as rp
from redpsm3d.storage import lock
from redpsm3d.storage.lock import exclusive
from redpsm3d.storage.stores import open_store

fcntl = pytest.importorskip("fcntl", reason="needs flock")

DIE_ON_ANOTHER_HOST = """
import errno, fcntl, os, socket, sys
from redpsm3d.storage.lock import exclusive
from redpsm3d.storage.stores import open_store

def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")

if sys.argv[2] == "without":
    fcntl.flock = flock
socket.gethostname = lambda: "node-7"
with exclusive(open_store(sys.argv[1])):
    print(os.getpid(), flush=True)
    os._exit(0)
"""


def left_by_a_dead_job(folder, locks):
    return int(subprocess.check_output([sys.executable, "-c", DIE_ON_ANOTHER_HOST, folder, locks]))


def without_locks(monkeypatch, number=errno.ENOSYS):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_SETTLE_SECONDS", 0)


def refusal(store):
    with pytest.raises(rp.InputError, match="Another job") as caught, exclusive(store):
        pass
    return str(caught.value)


@pytest.mark.parametrize("number", [None, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_refusal_names_the_lock_and_its_holder(tmp_path, monkeypatch, number):
    if number:
        without_locks(monkeypatch, number)
    store, held = open_store(tmp_path), tmp_path / (".lease" if number else ".lock")
    for _ in range(2):
        with exclusive(store) as confirm:
            assert f"process {os.getpid()} on {socket.gethostname()} holds {held}." in refusal(store)
            confirm()


def test_without_locks_a_dead_job_blocks_other_hosts_only_for_its_lease(tmp_path, monkeypatch):
    store, pid = open_store(tmp_path), left_by_a_dead_job(tmp_path, "without")
    assert f"process {pid} on node-7" in refusal(store)  # by a host that has locks
    without_locks(monkeypatch)
    assert "ends within 120 s" in refusal(store)
    later = time.time() + 121
    monkeypatch.setattr(time, "time", lambda: later)
    with exclusive(store) as confirm:
        confirm()


def test_with_locks_a_dead_job_blocks_nobody(tmp_path):
    left_by_a_dead_job(tmp_path, "with")
    assert (tmp_path / ".lease").exists()
    with exclusive(open_store(tmp_path)) as confirm:
        confirm()


def test_a_lease_is_renewed_and_its_loss_is_noticed(tmp_path, monkeypatch):
    without_locks(monkeypatch)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.6)
    store = open_store(tmp_path)
    with exclusive(store) as confirm:
        time.sleep(0.8)
        refusal(store)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 120)
    with exclusive(store) as confirm:
        (tmp_path / ".lease").write_text('{"host": "node-7", "pid": 12, "token": "theirs"}')
        with pytest.raises(rp.InputError, match="process 12 on node-7"):
            confirm()
    assert "theirs" in (tmp_path / ".lease").read_text()
