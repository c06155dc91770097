"""One long scan from an HDF5 file, in a process of its own. scaling.py makes the file, starts this and weighs it."""

import json
import sys
import time

import h5py
import numpy as np
import psutil
from scipy import ndimage

import redpsm3d as rp
from redpsm3d.job import stages
from redpsm3d.storage.stores import TRAFFIC

PHOTONS, STEPS = 4000, 3  # of the sample, in a half turn


def write_scan(path, columns, rows, half_turns, per_half_turn):
    """16-bit counts of a porous cylinder. Half of its pores fill, each at once. Only the noise differs between rows."""
    random, count = np.random.default_rng(0), half_turns * per_half_turn
    inside = np.hypot(*np.indices((columns, columns)) - (columns - 1) / 2) < 0.45 * columns
    pores, number = ndimage.label(
        inside & (ndimage.gaussian_filter(random.normal(size=inside.shape), 4) > 0.06)
    )
    filled = np.append(np.inf, random.uniform(0, 2 * count, number))[pores]
    geometry = rp.Geometry.parallel(np.arange(count) * np.pi / per_half_turn, (1, columns), 1.0)
    with h5py.File(path, "w") as file:
        file["exchange/theta"] = np.rad2deg(geometry.angles)
        file["exchange/data_white"] = np.full((2, rows, columns), PHOTONS, "u2")
        data = file.create_dataset("exchange/data", (count, rows, columns), "u2")
        for first in range(0, count, per_half_turn // STEPS):
            views = slice(first, first + per_half_turn // STEPS)
            matter = inside * (pores == 0) + 0.6 * (filled < first)
            mean = PHOTONS * np.exp(-1.6 / columns * rp.project(matter[None], geometry[views]))
            data[views] = mean + np.sqrt(mean) * random.standard_normal((len(mean), rows, columns), "f4")


def moved():
    """Bytes, by this process. Mapped chunks are not among the system's reads."""
    return np.array([psutil.Process().io_counters().read_chars + TRAFFIC.read, TRAFFIC.written])


def main(scan, path, **options):
    run, solving = stages.solve, []

    def timed(*given):
        start, record = time.perf_counter(), run(*given)
        solving.append(time.perf_counter() - start)
        return record

    stages.solve, before, start = timed, moved(), time.perf_counter()
    result = rp.reconstruct(rp.load_scan(scan), path, progress=False, **options)
    voxel_frames = result.settings["rank"] * int(np.prod(result.geometry.volume_shape))
    read, written = ((moved() - before) / voxel_frames).tolist()
    found = {"seconds": time.perf_counter() - start, "solving": solving[0], "voxel_frames": voxel_frames}
    print(json.dumps(found | {"read": read, "written": written, "piece": result.settings["piece"]}))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
