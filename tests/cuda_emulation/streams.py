"""Streams that do their work as late as CUDA may, so that a missing wait gives a wrong answer."""

import threading
from collections import deque
from contextlib import nullcontext


class _Current(threading.local):
    def __init__(self):
        self.streams = []


_CURRENT = _Current()


def current_stream():
    assert _CURRENT.streams, "work on the default stream is not ordered with the threads' own streams"
    return _CURRENT.streams[-1]


class Device(nullcontext):
    mem_info = (0, 0)

    def __init__(self, index):
        super().__init__(self)


class Stream:
    def __init__(self, *, non_blocking):
        self.ptr, self.waiting, self.done = id(self), deque(), 0

    def __enter__(self):
        _CURRENT.streams.append(self)
        return self

    def __exit__(self, *error):
        _CURRENT.streams.pop()

    def enqueue(self, work, at_once=False):
        self.waiting.append(work)
        if at_once:
            self.synchronize()

    def run_until(self, count):
        while self.done < count:
            self.done += 1
            self.waiting.popleft()()

    def synchronize(self):
        self.run_until(self.done + len(self.waiting))


class Event:
    def __init__(self, *, block, disable_timing):
        self.mark = None

    def record(self, stream):
        self.mark = stream, stream.done + len(stream.waiting)

    def synchronize(self):
        if self.mark:
            self.mark[0].run_until(self.mark[1])
