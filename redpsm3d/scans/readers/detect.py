"""Choosing the reader from what a file or folder holds."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import h5py

from ...errors import InputError
from ..preparation.frames import Exposures
from .angles import is_range, listed_angles
from .foreign import foreign_among, foreign_format, head_of
from .formats import als, cil, hdf5
from .formats.arrays import read_exposures, read_npy, read_npz
from .formats.exchange import read_exchange
from .formats.folders import Wanted, angles_beside, named_series, read_folder
from .formats.images import open_images
from .formats.layouts import SUFFIXES, image_kind
from .formats.nexus import exposures_in, read_nexus
from .formats.nikon import read_nikon
from .formats.scanners import read_with_header
from .formats.series import FEW_FRAMES, Series, group_series, images_in, matching_images, visible
from .formats.vendors import vendor_of
from .formats.zeiss import OLE_MARK, read_zeiss, zeiss_frames
from .options import Options
from .paths import matches, natural, pattern_for, split_entry
from .raw_scan import Notes, RawScan
from .text_files.text import decode

_MAIN_FILES = ((".xtekct",), (".txrm",), (".nxs", ".nx"), (".h5", ".hdf5", ".hdf"), (".npz",))


def is_scan(path: Path) -> bool:
    """Whether a file is of a kind that holds or describes projections."""
    if any(path.suffix.lower() in suffixes for suffixes in _MAIN_FILES):
        return True
    return head_of(path).startswith((b"\x93NUMPY", b"\x89HDF")) or bool(vendor_of(path))


def read_raw_scan(name: str, options: Options, notes: Notes) -> RawScan:
    path, inside = split_entry(name)
    if path.is_dir():
        path = _main_file(path, notes)
    if not path.is_file():
        return _read_images(path, options, notes)
    path = path.absolute()  # workers may have another working directory
    head = head_of(path)
    if image_kind(path) or vendor_of(path):
        return _read_images(path, options, notes)
    if head.startswith(b"\x93NUMPY"):
        found = read_npy(path)
        return replace(found, angles=angles_beside([path.parent], notes)) if options.angles is None else found
    if head.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        if head.startswith(b"MATLAB"):
            notes.warn(
                f"{path} is a MATLAB 7.3 file, which stores an array's axes in reverse. The frames are read as "
                "(column, row, view) in MATLAB's order; permute the array if it is otherwise."
            )
        return _read_hdf5(path, inside, notes)
    if refusal := foreign_format(path, by_content=head.startswith(b"PK") and b".npy" in head[:200]):
        raise refusal
    if head.startswith(b"PK"):
        return read_npz(path, notes)
    if head.startswith(OLE_MARK):
        return read_zeiss(path, notes)
    if "[xtekct]" in decode(head).lower() or path.suffix.lower() == ".xtekct":
        return read_nikon(path, notes, options.angles is None)
    kind = f"a {path.suffix} file" if path.suffix else "a file"
    raise InputError(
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
    return InputError(
        f"{folder} holds {len(found)} scans: {listed}. Give one of those files or, if they are one experiment, "
        f"the pattern '{pattern_for(found)}'."
    )


def _wanted(options: Options) -> Wanted:
    counts: tuple[int, ...] = ()
    if options.angles is not None and not is_range(options.angles):
        counts = (len(listed_angles(options.angles, Notes(silent=True)).values[options.angle_rows]),)
    return Wanted(
        frozenset(name for name in ("angles", "flats", "darks") if getattr(options, name) is None), counts
    )


def _read_images(path: Path, options: Options, notes: Notes, listed: Sequence[Path] = ()) -> RawScan:
    path, wanted = path.absolute(), _wanted(options)
    chosen = None if vendor_of(path) else named_series(path, listed)
    return read_with_header(path, chosen, wanted, notes) or read_folder(path, chosen, wanted, notes)


def read_listed_frames(names: Sequence[str], options: Options, notes: Notes) -> RawScan | None:
    """None unless they are images of one folder, as a shell leaves them in the place of a pattern."""
    paths = [Path(name).absolute() for name in names]
    if len({path.parent for path in paths}) > 1 or any(
        p.suffix.lower() not in SUFFIXES or not p.is_file() for p in paths
    ):
        return None
    if len(group_series(paths)) > 1 or (
        Series(paths[:1], []).count > 1 and names != sorted(names, key=natural)
    ):
        return None
    return _read_images(paths[0], options, notes, paths)


def _read_hdf5(path: Path, inside: str, notes: Notes) -> RawScan:
    with hdf5.open_hdf5(path) as file:
        if (
            re.fullmatch(r"(exchange\w*)?", inside)
            and hdf5.dataset(file, f"{inside or 'exchange'}/data") is not None
        ):
            return read_exchange(path, file, notes, inside)
        data = hdf5.dataset(file, cil.DATA)
        if data is not None and "data_type" in data.attrs:
            return cil.read_cil(path, file, notes)
        if group := als.frame_group(file, inside):
            return als.read_als(path, group, notes)
        return read_nexus(path, file, notes, inside)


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
