"""One cone-beam job in a process of its own, with its time broken down. scaling.py starts this and weighs it."""

import json
import sys
import time
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

import redpsm3d as rp
from redpsm3d.job import commits
from redpsm3d.priors.patch import PatchDenoiser
from redpsm3d.priors.tv import TotalVariation
from redpsm3d.runtime import scheduling
from redpsm3d.storage.stores import TRAFFIC
from redpsm3d_kernels.cpu import CpuBackend


@dataclass(frozen=True)
class Views:
    """A noisy, textured ball that fades, made as it is read: the values do not matter to time or memory."""

    shape: tuple[int, int, int]
    dtype = np.dtype(np.float32)

    def __getitem__(self, index):
        views, rows = (np.arange(n)[part] for n, part in zip(self.shape, index, strict=False))
        r, c = np.ix_(2 * rows / self.shape[1] - 1, np.linspace(-1, 1, self.shape[2]))
        ball = np.sqrt(np.maximum(0.85 - r**2 - c**2, 0)).astype(np.float32)
        noise = np.random.default_rng([views[0], rows[0]]).standard_normal(
            (len(views), *ball.shape), np.float32
        )
        return ball * (1 - 0.2 * views / self.shape[0]).astype(np.float32)[:, None, None] + 0.01 * noise


def timed(owner, name, spent, label):
    original = getattr(owner, name)

    def wrapper(*arguments, **named):
        start = time.perf_counter()
        try:
            return original(*arguments, **named)
        finally:
            spent[label].append(time.perf_counter() - start)

    setattr(owner, name, wrapper)


def time_kernels(spent):
    for method in ("forward", "back", "gradient"):
        timed(CpuBackend, method, spent, "kernels")
    for denoiser in (PatchDenoiser, TotalVariation):
        timed(denoiser, "__call__", spent, "denoiser")


def cone_geometry(size, views, detector=None):
    detector = detector or size
    return rp.Geometry.cone(
        rp.golden_angles(views, 2 * np.pi),
        (detector, detector),
        2.0 * size / detector,
        source_to_axis=4 * size,
        source_to_detector=8 * size,
        voxel_size=1.0,
    )


def main(size, views, path, detector=None, **options):
    geometry, spent, marks = cone_geometry(size, views, detector), defaultdict(list), []
    time_kernels(spent)
    run_tasks, delete = scheduling.ThreadRunner.map, commits.delete_old_generations

    def map_timed(self, task, count):
        holder = type("Task", (), {"run": staticmethod(task)})
        timed(holder, "run", spent, "tasks")
        return run_tasks(self, holder.run, count)

    def mark(store, record):
        delete(store, record)
        if record.iteration > len(marks):
            totals = {label: sum(spent[label]) for label in ("kernels", "denoiser", "tasks")}
            marks.append(totals | {"seconds": time.perf_counter(), "bytes": TRAFFIC.read + TRAFFIC.written})

    scheduling.ThreadRunner.map, commits.delete_old_generations = map_timed, mark
    start = time.perf_counter()
    result = rp.reconstruct(
        rp.Scan(Views(geometry.projection_shape), geometry), path, progress=False, **options
    )
    # The first iteration is left out of the averages: it compiles, and has no warm start
    each = {name: (marks[-1][name] - marks[0][name]) / (len(marks) - 1) for name in marks[0]}
    tile = result._movie.spatial.chunks[1:]
    print(
        json.dumps(
            each
            | {
                "total_seconds": time.perf_counter() - start,
                "tile_shape": tile,
                "chosen_rank": result.settings["rank"],
            }
        )
    )


def on_a_cluster(workers, **job):
    """Of Dask workers on this machine, set up as docs/large-jobs.md advises."""
    import dask
    from distributed import Client, LocalCluster

    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=quiet,
        ) as cluster,
        Client(cluster) as client,
    ):
        main(**job | {"scheduler": client})


if __name__ == "__main__":
    given = json.loads(sys.argv[1])
    (on_a_cluster if given.get("scheduler") == "cluster" else main)(**given)
