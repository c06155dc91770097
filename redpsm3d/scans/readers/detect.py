"""Choosing the reader from what a file or folder holds."""

import glob
from dataclasses import replace
from pathlib import Path

import h5py

from ...errors import InputError
from . import cil, hdf5
from .angles import given_angles, is_range
from .arrays import read_npy, read_npz
from .exchange import read_exchange
from .folders import angles_beside, read_folder
from .nexus import read_nexus
from .nikon import read_nikon
from .options import Options
from .raw_scan import Notes, RawScan
from .series import images_in, visible
from .text import decode

_IMAGE_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89PNG")
_MAIN_FILES = ((".xtekct",), (".nxs", ".nx"), (".h5", ".hdf5", ".hdf"), (".npz",))


def read_raw_scan(name: str, options: Options, notes: Notes) -> RawScan:
    path, inside = Path(name).expanduser(), ""
    if not path.exists() and "::" in name:
        file, _, inside = name.rpartition("::")
        path = Path(file).expanduser()
    if path.is_dir():
        path = _main_file(path)
    if not path.exists() and not glob.glob(str(path)):
        raise InputError(f"There is no file or folder {name}. Check the path.")
    if not path.is_file():
        return _read_images(path, options, notes)
    path = path.absolute()  # workers may have another working directory
    with path.open("rb") as stream:
        head = stream.read(4096)
    if head.startswith(_IMAGE_MARKS):
        return _read_images(path, options, notes)
    if head.startswith(b"\x93NUMPY"):
        found = read_npy(path)
        return replace(found, angles=angles_beside([path.parent], notes)) if options.angles is None else found
    if head.startswith(b"PK"):
        return read_npz(path, notes)
    if head.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        return _read_hdf5(path, inside.strip("/"), notes)
    if "[xtekct]" in decode(head).lower() or path.suffix.lower() == ".xtekct":
        return read_nikon(path, notes, options.angles is None)
    raise InputError(
        f"{path} ({path.stat().st_size} bytes) is not HDF5, NeXus, TIFF, PNG, NumPy or a Nikon .xtekct "
        "header. If it should be, copy it again; otherwise export the projections as TIFF."
    )


def _main_file(folder: Path) -> Path:
    """The one file that describes the folder's scan, or the folder itself if it is one of images."""
    files = [path for path in visible(folder) if path.is_file()]
    for suffixes in _MAIN_FILES:
        found = [path for path in files if path.suffix.lower() in suffixes]
        if found and suffixes != _MAIN_FILES[0] and len(images_in(folder, depth=1)) > 8:
            break
        if len(found) > 1:
            listed = ", ".join(path.name for path in found[:6])
            raise InputError(f"{folder} holds {len(found)} scans: {listed}. Give one of those files.")
        if found:
            return found[0]
    return folder


def _read_images(path: Path, options: Options, notes: Notes) -> RawScan:
    count = None
    if options.angles is not None and not is_range(options.angles):
        count = len(given_angles(options.angles, 0).values[options.angle_rows])
    find = {name for name in ("angles", "flats", "darks") if getattr(options, name) is None}
    return read_folder(path, notes, count, find)


def _read_hdf5(path: Path, inside: str, notes: Notes) -> RawScan:
    with hdf5.open_hdf5(path) as file:
        if not inside and hdf5.dataset(file, "exchange/data") is not None:
            return read_exchange(path, file, notes)
        data = hdf5.dataset(file, cil.DATA)
        if data is not None and "data_type" in data.attrs:
            return cil.read_cil(path, file, notes)
        return read_nexus(path, file, notes, inside)
