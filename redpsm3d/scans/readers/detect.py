"""The registry of formats, and choosing among them by what a file or folder holds."""

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import h5py

from ...errors import InputError
from ..preparation.frames import Exposures
from .foreign import foreign_among, foreign_format, head_of
from .formats import als, cil, exchange, hdf5, image_files, nexus, nikon, numpy_files, zeiss
from .formats.arrays import read_exposures
from .formats.images import open_images
from .formats.layouts import SUFFIXES, image_kind
from .formats.nexus import exposures_in
from .formats.series import FEW_FRAMES, group_series, images_in, matching_images, visible
from .formats.vendors import vendor_of
from .formats.zeiss import OLE_MARK, zeiss_frames
from .numbering import AT_ONE_HEIGHT, looks_stacked
from .options import Options
from .paths import matches, pattern_for, split_entry
from .plugins import read_by_plugin
from .raw_scan import Notes, RawScan
from .source import Source

FORMATS = (image_files, numpy_files, exchange, cil, als, nexus, zeiss, nikon)
"""Each has ``read(source)``, which gives None for what is not its own. They are asked in turn, after any plugins."""
_MAIN_FILES = ((".xtekct",), (".txrm",), (".nxs", ".nx"), (".h5", ".hdf5", ".hdf"), (".npz",))


def is_scan(path: Path) -> bool:
    """Whether a file is of a kind that holds or describes projections."""
    if any(path.suffix.lower() in suffixes for suffixes in _MAIN_FILES):
        return True
    return head_of(path).startswith((b"\x93NUMPY", b"\x89HDF")) or bool(
        vendor_of(path) or read_by_plugin(path, Notes(True))
    )


def read_raw_scan(name: str, options: Options, notes: Notes) -> RawScan:
    path, inside = split_entry(name)
    if path.exists() and (found := read_by_plugin(path.absolute(), notes)):
        return found
    path = (_main_file(path, notes) if path.is_dir() else path).absolute()
    with ExitStack() as opened:
        source = Source(path, inside, options, notes, opened)
        for module in FORMATS:
            if found := module.read(source):
                return found
    kind = f"a {path.suffix} file" if path.suffix else "a file"
    raise foreign_format(
        path, by_content=source.head.startswith(b"PK") and b".npy" in source.head[:200]
    ) or InputError(
        f"{path} is {kind} of {path.stat().st_size} bytes in no format that redpsm3d reads: not HDF5, NeXus, TIFF, "
        "PNG, FITS, EDF, NumPy, TXRM or a known scanner's header. Export the projections as TIFF or HDF5."
    )


def _main_file(folder: Path, notes: Notes) -> Path:
    """The one file that describes the folder's scan, or the folder itself if it is one of images."""
    listed = visible(folder)
    if (folder / ".zarray").exists() or (folder / ".zgroup").exists():
        raise InputError(f"{folder} is a Zarr 2 store, which is not read. Wrap its array in redpsm3d.Scan.")
    folders = [inner for inner in listed if inner.is_dir() and os.access(inner, os.R_OK)]
    deeper = [path for inner in folders for path in visible(inner)]
    for suffixes in _MAIN_FILES:
        found = [path for path in listed if path.suffix.lower() in suffixes and path.is_file()]
        below = [path for path in deeper if path.suffix.lower() in suffixes]
        if found and suffixes not in _MAIN_FILES[:2] and len(images_in(folder, depth=1)) > FEW_FRAMES:
            notes.warn(f"{folder} holds images, which are read, and also {found[0].name}, which is left out.")
            break
        if len(found) > 1 or (len(below) > 1 and not found and not images_in(folder)):
            raise _several(folder, found or below)
        if found and (others := [path for path in below if path.parent.name != found[0].stem]):
            notes.warn(
                f"Only {found[0].name} is read of {folder}. If {others[0].relative_to(folder)} and the like belong "
                f"to the experiment, give the scan as '{pattern_for(others)}'."
            )
        if found:
            return found[0]
    return folder


def _several(folder: Path, found: list[Path]) -> InputError:
    listed = ", ".join(str(path.relative_to(folder)) for path in found[:6])
    offer = f" or, if they follow each other in time at one height, the pattern '{pattern_for(found)}'."
    offer = f". They seem to be stacked in height. {AT_ONE_HEIGHT}" if looks_stacked(found) else offer
    return InputError(f"{folder} holds {len(found)} scans: {listed}. Give one of those files{offer}")


def given_exposures(path: Path, role: str) -> list[Exposures]:
    """The ``flats`` or ``darks`` option: a file, a dataset, a folder or a pattern."""
    pattern, inside = split_entry(str(path))
    files = [
        file.absolute() for file in matches(pattern) if file.is_file() and file.suffix.lower() not in SUFFIXES
    ]
    images = images_in(pattern) if pattern.is_dir() else matching_images(pattern)
    groups = [open_images(one.paths).exposures() for one in group_series(images)]
    for file in [] if groups else files:
        head = head_of(file)
        if head.startswith(b"\x93NUMPY"):
            groups.append(Exposures(read_exposures(file)))
        elif head.startswith(OLE_MARK) and not foreign_format(file):
            groups.append(zeiss_frames(file))
        elif h5py.is_hdf5(file):
            groups += _stored_exposures(file, inside, role)
        elif image_kind(file):
            groups.append(open_images([file]).exposures())
        elif refusal := foreign_format(file):
            raise refusal
    if not groups:
        raise (pattern.is_dir() and foreign_among(visible(pattern))) or InputError(
            f"--{role} {path} matches no frames. Give an image, HDF5, .xrm or .npy file, a folder or a pattern."
        )
    return groups


def _stored_exposures(path: Path, inside: str, role: str) -> list[Exposures]:
    with hdf5.open_hdf5(path) as file:
        return [replace(group, position=0) for group in exposures_in(path, file, inside, role)]
