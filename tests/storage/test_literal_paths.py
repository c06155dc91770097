"""A name with the characters of a pattern means itself, and nothing beside it."""

import os
import uuid

import numpy as np
import pytest
from s3_server import local_bucket
from small import ball, frames, run

import redpsm3d as rp
from redpsm3d.storage.stores import copy_to_memory, open_store


@pytest.fixture(params=["folder", "local", "memory", "s3"])
def place(request, tmp_path):
    if request.param == "s3":
        with local_bucket() as bucket:
            yield bucket
    else:
        yield {"folder": "", "local": "local://", "memory": "memory://"}[request.param] + tmp_path.as_posix()


@pytest.mark.parametrize("name", ["run[1]", "run?", "r*"])
def test_deleting_spares_the_neighbours(place, name):
    if os.name != "posix" and "[" not in name:
        pytest.skip("a file cannot have this name here")
    own, neighbour = (open_store(f"{place}/{each}.zarr") for each in (name, "run1"))
    for store in (own, neighbour):
        for key in ("a/b/c", "a/d", "ab", "e"):
            store.put(key, np.zeros(1))
    for key in ("a", "e", "never there"):
        own.delete(key)
    assert own.names() == ["ab"] and own.read_bytes("a/b/c") is None
    assert neighbour.names() == ["a", "ab", "e"] and neighbour.read_bytes("a/b/c") == bytes(8)


def test_a_job_leaves_the_neighbouring_result_whole():
    place = f"memory://{uuid.uuid4().hex}"
    ball()[0].save(f"{place}/scan[1].zarr")
    scan, neighbour = rp.load_scan(f"{place}/scan[1].zarr"), open_store(f"{place}/run1.zarr")
    neighbour.put("scratch/busy", np.zeros(1))
    found = run(scan, f"{place}/run[1].zarr", iterations=2)
    assert list(copy_to_memory(neighbour).values) == ["scratch/busy"]
    assert len(open_store(f"{place}/run[1].zarr").names("generations")) == 2  # the last one, and the metadata
    np.testing.assert_array_equal(frames(found), frames(run(scan, iterations=2)))
