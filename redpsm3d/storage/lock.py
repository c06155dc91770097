"""One writer for each result. A killed job's lock does not block the next.

Every writer keeps a lease: a note that names it, which it renews. Where the file system has locks, one of those
decides, and the note only tells others who holds it.
"""

import errno
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import psutil

from ..errors import InputError
from .arrays import read_json, write_json
from .stores import FolderStore, MemoryStore, Store, without_sync

LOCK_NAMES = _LOCK, _LEASE = ".lock", ".lease"
LEASE_SECONDS = 120
_SETTLE_SECONDS = 0.3  # lets a rival's write land before the lease is read back
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # Lustre without flock, NFS without lockd, FUSE


def _busy(store: Store, name: str) -> InputError:
    lease = read_json(store, _LEASE)
    holder = f"process {lease.get('pid')} on {lease.get('host')}" if lease else "a process that left no name"
    expiry = f" If it was killed, its lease ends within {LEASE_SECONDS} s." * (name == _LEASE)
    return InputError(
        f"Another job is writing {store}: {holder} holds {store}/{name}. "
        f"Wait for it, stop it, or choose another name.{expiry}"
    )


@contextmanager
def exclusive(store: Store) -> Iterator[Callable[[], None]]:
    """Hold the store. The function that is yielded raises if it has been lost since."""
    if isinstance(store, MemoryStore):
        yield lambda: None
        return
    with ExitStack() as stack:
        locked = isinstance(store, FolderStore) and _lock(store, stack)
        yield stack.enter_context(_lease(without_sync(store) if locked else store, locked))


def _lock(store: FolderStore, stack: ExitStack) -> bool:
    """Take a lock that the system drops when its process dies. False if this file system has none."""
    import filelock

    store.root.mkdir(parents=True, exist_ok=True)
    try:  # filelock's own fallback is a file, which a killed job would leave in the way of other hosts
        stack.enter_context(filelock.FileLock(store.root / _LOCK, timeout=0, fallback_to_soft=False))
    except filelock.Timeout:
        raise _busy(store, _LOCK) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return False
    return True


def _is_alive(lease: dict[str, Any]) -> bool:
    if time.time() - lease.get("renewed", 0) >= LEASE_SECONDS:
        return False
    if lease.get("host") != socket.gethostname():
        return True
    try:
        holder = psutil.Process(lease["pid"])
        return bool(
            abs(holder.create_time() - lease["started"]) < 2 and holder.status() != psutil.STATUS_ZOMBIE
        )
    except psutil.Error:
        return False


@contextmanager
def _lease(store: Store, locked: bool) -> Iterator[Callable[[], None]]:
    process, done = psutil.Process(), threading.Event()
    mine = {
        "host": socket.gethostname(),
        "pid": process.pid,
        "started": process.create_time(),
        "token": uuid.uuid4().hex,
        "locked": locked,
    }

    def confirm() -> None:
        if not locked and (read_json(store, _LEASE) or {}).get("token") != mine["token"]:
            raise _busy(store, _LEASE)

    def renew() -> None:
        write_json(store, _LEASE, mine | {"renewed": time.time()})

    def keep_renewing() -> None:
        while not done.wait(LEASE_SECONDS / 6):
            with suppress(InputError, OSError):  # the job itself finds out at its next commit
                confirm()
                renew()

    # Whoever had the lock before us is gone. But hosts may mount one file system with locks and without.
    other = read_json(store, _LEASE)
    if other and not (locked and other.get("locked")) and _is_alive(other):
        raise _busy(store, _LEASE)
    if locked:
        with suppress(OSError):  # on a full disk, the job may still make room by tidying
            renew()
    else:
        renew()
        time.sleep(_SETTLE_SECONDS)
        confirm()
    renewer = threading.Thread(target=keep_renewing, daemon=True)
    renewer.start()
    try:
        yield confirm
    finally:
        done.set()
        renewer.join()
        with suppress(InputError, OSError):
            confirm()
            store.delete(_LEASE)
