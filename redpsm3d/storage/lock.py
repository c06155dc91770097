"""One writer for each result. A killed job's lock does not block the next."""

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
from .stores import FolderStore, Store, UrlStore

LOCK_NAMES = (".lock", ".lease")
LEASE_SECONDS = 120
_SETTLE_SECONDS = 0.3  # lets a rival's write land before the lease is read back


def _busy(store: Store, detail: str = "") -> InputError:
    return InputError(
        f"Another job is writing {store}{detail}. Wait for it, stop it, or choose another name."
    )


@contextmanager
def exclusive(store: Store) -> Iterator[Callable[[], None]]:
    """Hold the store. The function that is yielded raises if it has been lost since."""
    import filelock

    with ExitStack() as stack:
        leased = isinstance(store, UrlStore)
        if isinstance(store, FolderStore):
            store.root.mkdir(parents=True, exist_ok=True)
            try:  # the system drops this lock when its process dies
                stack.enter_context(filelock.FileLock(store.root / LOCK_NAMES[0], timeout=0))
            except filelock.Timeout:
                raise _busy(store) from None
            except NotImplementedError:  # some parallel file systems are mounted without locks
                leased = True
        yield stack.enter_context(_lease(store)) if leased else lambda: None


def _is_alive(lease: dict[str, Any]) -> bool:
    if lease.get("host") != socket.gethostname():
        return bool(time.time() - lease.get("renewed", 0) < LEASE_SECONDS)
    try:
        holder = psutil.Process(lease["pid"])
        return bool(
            abs(holder.create_time() - lease["started"]) < 2 and holder.status() != psutil.STATUS_ZOMBIE
        )
    except psutil.Error:
        return False


@contextmanager
def _lease(store: Store) -> Iterator[Callable[[], None]]:
    """Where there are no locks: a note that names its holder, who keeps renewing it."""
    key, process, done = LOCK_NAMES[1], psutil.Process(), threading.Event()
    mine = {
        "host": socket.gethostname(),
        "pid": process.pid,
        "started": process.create_time(),
        "token": uuid.uuid4().hex,
    }

    def confirm() -> None:
        if (read_json(store, key) or {}).get("token") != mine["token"]:
            raise _busy(store)

    def keep_renewing() -> None:
        while not done.wait(LEASE_SECONDS / 6):
            with suppress(InputError, OSError):  # the job itself finds out at its next commit
                confirm()
                write_json(store, key, mine | {"renewed": time.time()})

    if (other := read_json(store, key)) and _is_alive(other):
        raise _busy(
            store, f" from {other.get('host')} (if it was killed, its lease ends within {LEASE_SECONDS} s)"
        )
    write_json(store, key, mine | {"renewed": time.time()})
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
            store.delete(key)
