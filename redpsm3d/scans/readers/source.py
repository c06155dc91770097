"""What a format's reader is given."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import h5py

from .foreign import head_of
from .formats.hdf5 import open_hdf5
from .options import Options
from .raw_scan import Notes


@dataclass(frozen=True)
class Source:
    path: Path
    """Absolute, as workers may have another working directory. It is a file, or else a folder or pattern of images."""
    inside: str
    """What follows ``::`` in the name."""
    options: Options
    notes: Notes
    opened: ExitStack = field(repr=False)

    @cached_property
    def head(self) -> bytes:
        """A file's first bytes."""
        return head_of(self.path)

    @cached_property
    def hdf5(self) -> h5py.File | None:
        """The open file, if it is of that kind."""
        if not (self.head.startswith(b"\x89HDF") or h5py.is_hdf5(self.path)):
            return None
        if self.head.startswith(b"MATLAB"):
            self.notes.warn(
                f"{self.path} is a MATLAB 7.3 file, which stores an array's axes in reverse. The frames are read as "
                "(column, row, view) in MATLAB's order; permute the array if it is otherwise."
            )
        return self.opened.enter_context(open_hdf5(self.path))
