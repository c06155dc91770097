"""VTKHDF: one HDF5 file that holds image data at several times, for ParaView."""

import json
from pathlib import Path

import h5py
import numpy as np

from ..budget import Budget
from ..excerpt import Excerpt
from .coding import Coding


def write_vtkhdf(excerpt: Excerpt, path: Path, budget: Budget, coding: Coding) -> None:
    """A point for each voxel's centre. VTK's axes, and so a displacement's components, are x, y and z."""
    tiles, count, name = budget.tiles(excerpt.shape), len(excerpt.times), excerpt.quantity
    channels = (excerpt.channels,) * (excerpt.channels > 1)
    order = {3: [2, 1, 0], 6: [2, 1, 0, 5, 3, 4]}.get(
        excerpt.channels, [0]
    )  # a tensor is xx, yy, zz, xy, yz, xz
    with h5py.File(path, "w") as file:
        header = excerpt.describe() | coding.describe()
        header |= {"components": [header["components"][at] for at in order]} if "components" in header else {}
        file.attrs["redpsm3d"] = json.dumps(header)
        root = file.create_group("VTKHDF")
        root.attrs.update(
            Version=[2, 0],
            Type=np.bytes_("ImageData"),
            WholeExtent=[end for size in excerpt.shape[::-1] for end in (0, size - 1)],
            Origin=excerpt.origin[::-1],
            Spacing=excerpt.result.geometry.voxel_size[::-1],
            Direction=np.eye(3).ravel(),
        )
        root["Steps/Values"], root[f"Steps/PointDataOffsets/{name}"] = excerpt.times, np.arange(count)
        root["Steps"].attrs["NSteps"] = count
        array = root.create_dataset(f"PointData/{name}", (count, *excerpt.shape, *channels), coding.dtype)
        root["PointData"].attrs[{3: "Vectors", 6: "Tensors"}.get(excerpt.channels, "Scalars")] = np.bytes_(
            name
        )

        def write(index: int) -> None:
            frame, piece = index // len(tiles), tiles[index % len(tiles)]
            values = np.moveaxis(coding.encode(excerpt.read(frame, piece))[order], 0, -1)
            array[frame, *piece] = values if channels else values[..., 0]

        budget.run(write, count * len(tiles), "Exporting")
