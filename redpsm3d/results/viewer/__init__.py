"""The napari plugin. napari imports this to ask whether a path is ours, so it imports nothing heavy."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any


def _format_of(folder: Path) -> str | None:
    try:
        return str(json.loads((folder / "zarr.json").read_bytes())["attributes"]["redpsm3d"]["format"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def napari_reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    """For results and saved scans, and for the scanners' files that napari.yaml names."""
    if not isinstance(path, str) or (
        Path(path).is_dir() and _format_of(Path(path)) not in ("result", "scan")
    ):
        return None
    from .layers import layers_of

    return layers_of
