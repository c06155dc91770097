"""What must hold before tasks go to other processes, on this machine or on a cluster."""

import io
import pickle
import uuid
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from .._version import __version__
from ..errors import InputError
from ..storage.stores import Store
from .scheduling import SlabRunner

T = TypeVar("T")

_PORTABLE_BYTES = 64 << 20


class RemoteRunner(SlabRunner, Protocol):
    admit: Callable[[], None]
    """The check of workers that join later."""

    def on_each(self, function: Callable[[], T]) -> dict[str, T]:
        """What ``function`` returns in each worker, by the worker's name."""
        ...


def check_workers(runner: RemoteRunner, store: Store, prefix: str) -> None:
    """Every worker must have this version of redpsm3d, and read and write the store."""
    key, pickled_store = f"{prefix}/probe-{uuid.uuid4().hex}", pickle.dumps(store)
    store.put(f"{key}/client", np.zeros(1, np.uint8))

    def probe() -> str | None:  # sent by value: it must run where redpsm3d is missing
        try:
            from redpsm3d._version import __version__ as installed

            if installed != __version__:
                return f"it has redpsm3d {installed}, not {__version__}"
            seen = pickle.loads(pickled_store)
            if seen.read_bytes(f"{key}/client") is None:
                return "it does not see the files there"
            seen.put(f"{key}/{uuid.uuid4().hex}", np.zeros(1, np.uint8))
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        return None

    try:
        faults = {worker: fault for worker, fault in runner.on_each(probe).items() if fault}
    finally:
        store.delete(key)
    if faults:
        worker, fault = next(iter(faults.items()))
        raise InputError(
            f"{len(faults)} workers cannot use {store}; for {worker}, {fault}. Put the result on a "
            "shared file system or at a URL, and install the same redpsm3d on every worker."
        )


class _Counter(io.RawIOBase):
    size = 0

    def write(self, data: Any) -> int:
        self.size += memoryview(data).nbytes
        if self.size > _PORTABLE_BYTES:
            raise OverflowError
        return memoryview(data).nbytes


def is_portable(projections: Any, weights: Any = None) -> bool:
    """Whether workers can be sent a small handle with which to read the scan themselves."""
    import cloudpickle

    if isinstance(projections, np.ndarray):
        return False
    try:
        cloudpickle.dump((projections, weights), _Counter())
    except Exception:
        return False
    return True
