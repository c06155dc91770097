"""Open a static volume without reading it."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Window = tuple[slice, slice]
TIFF = (".tif", ".tiff")
HDF5 = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
FORMATS = "a TIFF stack, a folder of TIFF slices, a .npy file, a Zarr array or an HDF5 file"


@dataclass(frozen=True)
class Volume:
    name: str
    shape: tuple[int, int, int]
    read: Callable[[slice, list[Window]], list[NDArray[Any]]]
    """Several windows of the same slices at once, since a TIFF slice can only be read whole."""


@contextmanager
def open_volume(source: Any, dataset: str | None = None) -> Iterator[Volume]:
    """Open a path or an array-like. ``dataset`` names the array within an HDF5 file or a Zarr group."""
    if not isinstance(source, str | os.PathLike):
        yield _from_array("the array", source)
        return
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist. Give {FORMATS}.")
    try:
        with ExitStack() as files:
            yield _open_path(path, dataset, files)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, RuntimeError, IndexError) as error:
        raise InputError(
            f"{path} cannot be read ({error}). Check that it is complete, and {FORMATS}."
        ) from error


def _open_path(path: Path, dataset: str | None, files: ExitStack) -> Volume:
    if any((path / marker).is_file() for marker in ("zarr.json", ".zarray", ".zgroup")):
        import zarr

        node = zarr.open(path, mode="r")
        if isinstance(node, zarr.Array):
            return _from_array(str(path), node)
        arrays = {name: item for name, item in node.members(max_depth=None) if isinstance(item, zarr.Array)}
        finest = "0" if "0" in arrays else None  # the full resolution of an OME-Zarr pyramid
        return _choose(path, arrays, dataset or finest)
    if path.is_dir():
        return _from_tiff_folder(path)
    if path.suffix.lower() in TIFF:
        return _from_tiff_stack(path, files)
    if path.suffix.lower() == ".npy":
        return _from_npy(path)
    if path.suffix.lower() in HDF5:
        import h5py
        import hdf5plugin  # noqa: F401 (registers the detectors' compression filters)

        file = files.enter_context(h5py.File(path, "r"))
        names = [dataset.strip("/")] if dataset and dataset in file else []
        file.visit(names.append)
        return _choose(
            path, {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}, dataset
        )
    raise InputError(f"{path} is not a kind of file that training reads. Give {FORMATS}.")


def _choose(path: Path, arrays: dict[str, Any], dataset: str | None) -> Volume:
    images = [name for name, array in arrays.items() if sum(extent > 4 for extent in array.shape or ()) >= 2]
    name = dataset.strip("/") if dataset else images[0] if len(images) == 1 else None
    if name is None or name not in arrays:
        cause = (
            f"has no array {dataset!r}" if dataset else f"holds {len(images)} arrays that could be the volume"
        )
        listed = ", ".join(f"{name} {arrays[name].shape}" for name in images[:12])
        remedy = f"Choose one with --dataset: {listed}." if images else "Give a file with a (z, y, x) array."
        raise InputError(f"{path} {cause}. {remedy}")
    return _from_array(f"{path} ({name})", arrays[name])


def _checked_shape(name: str, shape: tuple[int, ...], dtype: Any) -> tuple[int, int, int]:
    if np.dtype(dtype).kind not in "fiub":
        raise InputError(f"{name} holds {dtype}, not real numbers. Give a reconstructed grey-value volume.")
    if len(shape) < 2 or any(extent != 1 for extent in shape[:-3]) or 0 in shape:
        raise InputError(f"{name} has shape {shape}. Give one static volume (z, y, x), or one slice (y, x).")
    depth, height, width = (1, *shape)[-3:]
    return int(depth), int(height), int(width)


def _from_array(name: str, array: Any) -> Volume:
    if not (hasattr(array, "shape") and hasattr(array, "dtype")):
        raise InputError(f"A volume must be a path or an array, not {type(array).__name__}.")
    shape = tuple(array.shape)
    if type(array).__module__.startswith("torch"):
        array = array.detach().cpu().numpy()

    def read(layers: slice, windows: list[Window]) -> list[NDArray[Any]]:
        if len(shape) == 2:
            return [np.array(array[window])[None] for window in windows]
        return [np.array(array[(*[0] * (len(shape) - 3), layers, *window)]) for window in windows]

    return Volume(name, _checked_shape(name, shape, array.dtype), read)


def _from_mapping(name: str, mapped: Callable[[], Any]) -> Volume:
    """Map the file anew for each block, or every page read would stay in the process's memory."""

    def read(layers: slice, windows: list[Window]) -> list[NDArray[Any]]:
        return [_from_array(name, mapped()).read(layers, [window])[0] for window in windows]

    return Volume(name, _from_array(name, mapped()).shape, read)


def _from_npy(path: Path) -> Volume:
    return _from_mapping(str(path), lambda: np.lib.format.open_memmap(path, mode="r"))


def _from_slices(name: str, shape: tuple[int, int, int], read_slice: Callable[[int], NDArray[Any]]) -> Volume:
    def read(layers: slice, windows: list[Window]) -> list[NDArray[Any]]:
        images = map(read_slice, range(layers.start, layers.stop))
        crops = [[image[window].copy() for window in windows] for image in images]
        return [np.stack(block) for block in zip(*crops, strict=True)]

    return Volume(name, shape, read)


def _from_tiff_stack(path: Path, files: ExitStack) -> Volume:
    import tifffile

    file = files.enter_context(tifffile.TiffFile(path))
    series = file.series[0]
    if series.axes.endswith("S"):
        raise InputError(f"{path} is a colour image of shape {series.shape}. Convert it to grey values.")
    shape = _checked_shape(str(path), series.shape, series.dtype)
    if len(file.series) > 1 and all(
        other.shape == shape[1:] for other in file.series
    ):  # written slice by slice
        return _from_slices(str(path), (len(file.series), *shape[1:]), lambda z: file.series[z].asarray())
    if len(series.pages) == shape[0]:
        return _from_slices(str(path), shape, lambda z: file.asarray(key=z, series=0).reshape(shape[1:]))
    if series.dataoffset is not None:  # ImageJ's large stacks describe their first page only
        return _from_mapping(str(path), lambda: tifffile.memmap(path, mode="r"))
    return _from_array(str(path), series.asarray(out="memmap"))


def _from_tiff_folder(folder: Path) -> Volume:
    import tifffile

    paths = [
        path for path in folder.iterdir() if path.suffix.lower() in TIFF and not path.name.startswith(".")
    ]
    paths.sort(key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), path.name))
    if not paths:
        raise InputError(f"{folder} holds no TIFF files. Give {FORMATS}.")
    with tifffile.TiffFile(paths[0]) as file:
        shape, dtype = file.series[0].shape, file.series[0].dtype
    if len(shape) != 2:
        raise InputError(
            f"{paths[0]} has shape {shape}, but a folder must hold one grey slice a file. "
            "If these files are stacks, name them one by one."
        )

    def read_slice(z: int) -> NDArray[Any]:
        try:
            image = tifffile.imread(paths[z])
        except ValueError as error:
            raise InputError(f"{paths[z]} cannot be read ({error}). Replace it, or move it away.") from error
        if image.shape != shape:
            raise InputError(
                f"{paths[z]} has shape {image.shape} but {paths[0].name} has {shape}. "
                "Keep only the slices of one volume in the folder."
            )
        return image

    return _from_slices(str(folder), _checked_shape(str(folder), (len(paths), *shape), dtype), read_slice)
