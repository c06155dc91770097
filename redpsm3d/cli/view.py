"""Open a result or a scan in napari, at full resolution. It needs the extra "viewer"."""

import argparse
import os
import sys

from ..errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path", metavar="RESULT", help="a result's folder or URL; or a scan that loads without options"
    )
    parser.add_argument("--scan", metavar="SCAN", help="where the scan is, if not where the result says")


def run(arguments: argparse.Namespace) -> None:
    try:
        import napari
    except ImportError:
        raise InputError("This needs napari. In redpsm3d's folder, run: pip install '.[viewer]'") from None
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"} & os.environ.keys():
        raise InputError("There is no screen to open a window on. Log in with one, or use `redpsm3d report`.")
    from ..results.viewer.layers import layers_of

    layers = layers_of(arguments.path, arguments.scan)
    viewer = napari.Viewer(title=f"redpsm3d: {arguments.path}")
    for data, looks, _ in layers:
        viewer.add_image(data, **looks)
    viewer.layers.selection.active = viewer.layers[0]
    napari.run()
