"""NumPy's arrays and archives."""

from dataclasses import replace

from ..foreign import foreign_format
from ..raw_scan import RawScan
from ..source import Source
from .arrays import read_npy, read_npz
from .folders import angles_beside


def read(source: Source) -> RawScan | None:
    path, head = source.path, source.head
    if head.startswith(b"\x93NUMPY"):
        found = read_npy(path)
        return (
            replace(found, angles=angles_beside([path.parent], source.notes))
            if source.options.angles is None
            else found
        )
    if head.startswith(b"PK") and not foreign_format(path, by_content=b".npy" in head[:200]):
        return read_npz(path, source.notes)
    return None
