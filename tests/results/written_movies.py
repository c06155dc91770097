"""Results with a local basis whose volumes are given, not solved for."""

import numpy as np

import redpsm3d as rp
from redpsm3d.model.pacing import Pacing
from redpsm3d.scans.saved import write_acquisition
from redpsm3d.storage.arrays import ChunkedArray, write_table
from redpsm3d.storage.results import Record
from redpsm3d.storage.stores import FolderStore, MemoryStore


def result_of(volumes, views=21, noise=0.01, voxel=1.0, pause=(0, 0), path=None, geometry=None, **record):
    """Times are in half turns of ``views`` views, and volume k is at k + 1/2. A ``pause`` is its start and length."""
    store = MemoryStore() if path is None else FolderStore(path, durable=False)
    count, *shape = volumes.shape
    times = (np.arange(count * views) + 0.5) / views
    if geometry is None:
        detector = (shape[0], max(shape[1:]))
        vectors = rp.Geometry.parallel(np.pi * times, detector, np.broadcast_to(voxel, 3)[::2]).vectors
        geometry = rp.Geometry.from_vectors(vectors, detector, shape, voxel, "parallel")
    times = times + pause[1] * (times > pause[0])
    spatial = ChunkedArray(store, "generations/1/spatial", volumes.shape, (4, *shape)).declare()
    for region in spatial.grid:
        spatial.write(region, volumes[region])
    write_table(store, "phases", Pacing.of(geometry, times).local_clock(count).phases)
    write_table(store, "generations/1/view_residuals", np.full(len(times), 0.01))
    settings = {"rank": count, "temporal_dim": count, "basis": "local", "nonnegative": "off", "motion": "off"}
    header = {
        "options": {"basis": "auto", "motion": "auto"},
        "geometry": write_acquisition(store, geometry, times),
        "settings": settings | {"noise": noise},
        "generation": "generations/1",
        "history": [{"iteration": 1, "residual": 0.02, "primal_residual": 0.01, "dual_residual": 0.0}],
    }
    Record(
        **header | {"iteration": 1, "iterations": 1, "finished": True, "has_phases": True} | record
    ).commit(store)
    return rp.Result(store)
