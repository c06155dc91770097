"""Reading a scan block by block. The real and imaginary parts of a complex view count as two views."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Floats

from ..checks import require_finite
from ..geometry.geometry import Geometry
from ..storage.tiling import Region
from .scan import Scan


def parts_of(projections: Any) -> int:
    """2 for complex data, whose real and imaginary parts become views of their own."""
    return 2 if np.dtype(projections.dtype).kind == "c" else 1


def split_geometry(scan: Scan) -> Geometry:
    """The geometry with a view for each part."""
    parts = parts_of(scan.projections)
    return scan.geometry if parts == 1 else scan.geometry[np.arange(len(scan.geometry)).repeat(parts)]


def read_block(projections: Any, region: Region) -> Floats:
    """A block of the scan as float32, counting the parts of complex views separately."""
    parts, views = parts_of(projections), region[0]
    block = projections[views.start // parts : -(-views.stop // parts), region[1]]
    if hasattr(block, "__dask_graph__"):
        from dask.distributed import futures_of

        block = block.compute(scheduler=None if futures_of(block) else "synchronous")
    with np.errstate(over="ignore"):
        values: NDArray[Any] = np.array(block, np.complex64 if parts == 2 else np.float32, order="C")
    require_finite(values, "The projections", views.start // parts)
    if parts == 2:
        values = np.stack([values.real, values.imag], axis=1).reshape(-1, *values.shape[1:])
        values = values[views.start % 2 :][: views.stop - views.start]
    return values
