"""A stream for each thread, with pinned buffers through which it copies.

All the work of a thread is in order on its stream, so its arrays must stay with it. Copies return before
they end: the thread prepares its next windows meanwhile, and other threads' kernels keep the GPU busy.
"""

import itertools
import threading
import weakref
from collections import deque
from typing import Any

import numpy as np

from ..protocol import DeviceArray, Floats

BUFFERS = 4
BUFFER_FLOATS = 1 << 20


class Lane:
    """Make and use it with its GPU current."""

    def __init__(self) -> None:
        import cupy
        import cupyx

        self.stream = cupy.cuda.Stream(non_blocking=True)
        # An event marks the end of the last copy that used its buffer.
        self._buffers = itertools.cycle(
            [
                (
                    cupyx.empty_pinned((BUFFER_FLOATS,), np.float32),
                    cupy.cuda.Event(block=True, disable_timing=True),
                )
                for _ in range(BUFFERS)
            ]
        )

    def send(self, source: Floats, target: DeviceArray) -> None:
        """``source`` may be changed as soon as this returns."""
        values, flat = np.ravel(source), target.reshape(-1)
        for start in range(0, values.size, BUFFER_FLOATS):
            part = values[start : start + BUFFER_FLOATS]
            buffer, event = next(self._buffers)
            event.synchronize()
            buffer[: part.size] = part
            flat[start : start + part.size].set(buffer[: part.size], stream=self.stream)
            event.record(self.stream)

    def receive(self, source: DeviceArray) -> Floats:
        result = np.empty(source.shape, np.float32)
        values, flat = result.reshape(-1), source.reshape(-1)
        arriving: deque[tuple[Floats, Floats, Any]] = deque()

        def collect() -> None:
            part, buffer, event = arriving.popleft()
            event.synchronize()
            part[:] = buffer

        for start in range(0, values.size, BUFFER_FLOATS):
            if len(arriving) == BUFFERS:
                collect()
            part = values[start : start + BUFFER_FLOATS]
            buffer, event = next(self._buffers)
            flat[start : start + part.size].get(stream=self.stream, out=buffer[: part.size], blocking=False)
            event.record(self.stream)
            arriving.append((part, buffer[: part.size], event))
        while arriving:
            collect()
        return result


class _Lease:
    def __init__(self, lane: Lane) -> None:
        self.lane = lane


class Lanes:
    """The lane of a thread that has ended is used again, as the allocators keep freed memory by stream."""

    def __init__(self) -> None:
        self._idle: list[Lane] = []
        self._local = threading.local()

    def own(self) -> Lane:
        if not hasattr(self._local, "lease"):
            try:
                lane = self._idle.pop()
            except IndexError:
                lane = Lane()
            self._local.lease = _Lease(lane)
            weakref.finalize(self._local.lease, self._idle.append, lane)
        lease: _Lease = self._local.lease
        return lease.lane
