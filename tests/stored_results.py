"""Results written without the solver."""

import numpy as np

import redpsm3d as rp
from redpsm3d.scans.saved import write_acquisition
from redpsm3d.storage.arrays import ChunkedArray, write_table
from redpsm3d.storage.results import Record
from redpsm3d.storage.stores import FolderStore


def smooth_field(sway, drift=0.0, axes=3):
    random = np.random.default_rng(0)
    knots = (5, 5, 5) if axes == 3 else (1, 5, 5)
    return (
        sway * random.normal(size=(1, axes, *knots)) + drift * np.array([1, -1, 0.5])[:axes, None, None, None]
    )


def stored_result(path, shape=(9, 14, 18), times=range(5), field=None, parts=1, tile=8, fill=True, **record):
    """A rank-2 result of smooth waves, written without the solver. Without ``fill`` it has no chunks."""
    store, times = FolderStore(path, durable=False), np.array(times, float)
    rows, columns = shape[0], max(shape[1:])
    geometry = rp.Geometry.parallel(rp.golden_angles(len(times), np.pi), (rows, columns), 0.25)
    geometry = rp.Geometry.from_vectors(
        geometry.vectors, (rows, columns), shape, (0.5, 0.25, 0.25), "parallel"
    )
    chunks = (2, *(min(tile, size) for size in shape))
    spatial = ChunkedArray(store, "generations/1/spatial", (2, *shape), chunks).declare()
    for region in spatial.grid if fill else ():
        k, z, y, x = np.ogrid[region]
        spatial.write(region, (2 - k) * (1.5 + np.sin(0.3 * z + k) * np.cos(0.4 * y) * np.sin(0.2 * x + 1)))
    write_table(
        store, "generations/1/temporal", np.array([[1, 0], [0.1, 0.5], [0, 0.3], [0.2, 0]])[: 2 * parts]
    )
    write_table(store, "generations/1/view_residuals", np.linspace(0.01, 0.02, len(times)))
    if field is not None:
        write_table(store, "motion", field)
        write_table(store, "motion_courses", np.array([[0.9], [0.3]]))
    settings = {"rank": 2, "temporal_dim": 2, "basis": "dct", "nonnegative": "off", "swelling": 0.5}
    header = {
        "geometry": write_acquisition(store, geometry, times),
        "settings": settings | {"motion": "off" if field is None else "on"},
        "generation": "generations/1",
        "history": [{"iteration": 1, "residual": 0.02, "primal_residual": 0.01, "dual_residual": 0.0}],
    }
    Record({"rank": None}, **{"iteration": 1, "iterations": 1, "finished": True} | header | record).commit(
        store
    )
    return rp.Result(store)


def movie_of(result, times=None):
    return np.array([result.frame(time) for time in (result.times if times is None else times)])
