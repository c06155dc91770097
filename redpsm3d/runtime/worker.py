"""A worker process of ``processes.py``. It takes calls on its standard input and answers on its standard output."""

import os
import pickle
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, BinaryIO

import cloudpickle

READY = b"redpsm3d worker ready\n"
"""Ends whatever the interpreter printed as it started."""


def _answer(load: Callable[[], Callable[[int], Any]], index: int) -> tuple[bytes, str | None]:
    """The result, or else the error with its traceback."""
    try:
        return cloudpickle.dumps(load()(index)), None
    except BaseException as error:
        trace = traceback.format_exc()
        try:
            pickle.loads(packed := cloudpickle.dumps(error))
        except Exception:
            packed = pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
        return packed, trace


def _serve(calls: BinaryIO, answers: BinaryIO, threads: int) -> None:
    pool, writing = ThreadPoolExecutor(threads), threading.Lock()

    def run(ticket: int, load: Callable[[], Callable[[int], Any]], index: int) -> None:
        answer = _answer(load, index)
        with writing:
            pickle.dump((ticket, *answer), answers)
            answers.flush()

    answers.write(READY)
    answers.flush()
    while True:
        ticket, task, index = pickle.load(calls)
        if task is not None:
            load = cache(partial(pickle.loads, task))
        pool.submit(run, ticket, load, index)


def main(threads: int) -> None:
    """It ends at once when its input closes, however the job ends. What tasks print goes to standard error."""
    calls, answers = open(os.dup(0), "rb"), open(os.dup(1), "wb")  # noqa: SIM115
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    try:
        _serve(calls, answers, threads)
    finally:
        os._exit(1)


if __name__ == "__main__":
    main(int(sys.argv[1]))
