"""Tomography of things that move: a sharp volume for every instant.

Lengths are in mm and angles in radians. Volumes are ``(z, y, x)``, projections ``(view, row, column)``.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import InputError, InputWarning

if TYPE_CHECKING:
    from .angles import bit_reversed_angles as bit_reversed_angles
    from .angles import golden_angles as golden_angles
    from .angles import sequential_angles as sequential_angles
    from .fbp import windowed_fbp as windowed_fbp
    from .geometry import Geometry as Geometry
    from .job import reconstruct as reconstruct
    from .mri import scan_from_spokes as scan_from_spokes
    from .outputs.compare import compare as compare
    from .outputs.export import export as export
    from .outputs.report import report as report
    from .projection import backproject as backproject
    from .projection import project as project
    from .readers import load_scan as load_scan
    from .result import Result as Result
    from .result import open_result as open_result
    from .scan import Scan as Scan
    from .training import assess_denoiser as assess_denoiser
    from .training import train as train

# Imported on first use, so that `redpsm3d --help` and Dask workers load only what they need.
_MODULE_OF = {
    "Geometry": "geometry",
    "Scan": "scan",
    "bit_reversed_angles": "angles",
    "golden_angles": "angles",
    "sequential_angles": "angles",
    "project": "projection",
    "backproject": "projection",
    "reconstruct": "job",
    "Result": "result",
    "open_result": "result",
    "windowed_fbp": "fbp",
    "scan_from_spokes": "mri",
    "train": "training",
    "assess_denoiser": "training",
    "compare": "outputs.compare",
    "export": "outputs.export",
    "report": "outputs.report",
    "load_scan": "readers",
}

__all__ = ["InputError", "InputWarning", "__version__"]
__all__ += list(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULE_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
