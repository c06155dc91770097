"""How much memory a process may use, and how much it takes before it does any work."""

import psutil

MiB = 1 << 20
PROCESS_BYTES = 340 * MiB
"""Python with NumPy, SciPy, Dask and Numba, whose compiler runs on first use."""


def default_budget() -> int:
    """Two thirds of what is available, within a container's limit."""
    from distributed.system import memory_limit

    available = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    return int(min(available, memory_limit()) * 2 / 3)
