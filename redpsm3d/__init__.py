"""Tomography of things that move: a sharp volume for every instant.

Lengths are in mm and angles in radians. Volumes are ``(z, y, x)``, projections ``(view, row, column)``.

The examples assume ``import numpy as np`` and ``import redpsm3d as rp``. A method's example goes on from its class's.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import InputError, InputWarning

if TYPE_CHECKING:
    from .geometry.angles import bit_reversed_angles as bit_reversed_angles
    from .geometry.angles import golden_angles as golden_angles
    from .geometry.angles import sequential_angles as sequential_angles
    from .geometry.geometry import Geometry as Geometry
    from .job.run import reconstruct as reconstruct
    from .projector.fbp import windowed_fbp as windowed_fbp
    from .projector.projection import backproject as backproject
    from .projector.projection import project as project
    from .results.compare.compare import compare as compare
    from .results.curves import measure as measure
    from .results.export.export import export as export
    from .results.report.report import report as report
    from .results.result import Result as Result
    from .results.result import open_result as open_result
    from .scans.mri import scan_from_spokes as scan_from_spokes
    from .scans.readers import load_scan as load_scan
    from .scans.scan import Scan as Scan
    from .training import assess_denoiser as assess_denoiser
    from .training import train as train

# Imported on first use, so that `redpsm3d --help` and Dask workers load only what they need.
_MODULE_OF = {
    "Geometry": "geometry.geometry",
    "Scan": "scans.scan",
    "bit_reversed_angles": "geometry.angles",
    "golden_angles": "geometry.angles",
    "sequential_angles": "geometry.angles",
    "project": "projector.projection",
    "backproject": "projector.projection",
    "reconstruct": "job.run",
    "Result": "results.result",
    "open_result": "results.result",
    "windowed_fbp": "projector.fbp",
    "scan_from_spokes": "scans.mri",
    "train": "training",
    "assess_denoiser": "training",
    "compare": "results.compare.compare",
    "measure": "results.curves",
    "export": "results.export.export",
    "report": "results.report.report",
    "load_scan": "scans.readers",
}

__all__ = ["InputError", "InputWarning", "__version__"]
__all__ += list(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULE_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
