"""Writing a file or folder so that it appears whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError
from ..options import format_size


def destination(path: str | os.PathLike[str], replaceable: Callable[[Path], bool] | None = None) -> Path:
    """A local path that is free, or holds a file that ``replaceable`` knows as an earlier version."""
    if "://" in os.fspath(path):
        raise InputError(f"{path} is a URL. Write to a local or mounted disk, and copy it from there.")
    place = Path(path).expanduser().absolute()
    if os.path.lexists(place) and not (replaceable and place.is_file() and replaceable(place)):
        raise InputError(f"{place} already exists. Choose another name, or delete it; nothing was changed.")
    if not (ancestor := _nearest(place)).is_dir():
        raise InputError(f"{place} cannot be written, as {ancestor} is not a folder. Choose another name.")
    return place


def _nearest(path: Path) -> Path:
    return next(folder for folder in path.parents if folder.exists())


def check_room(path: Path, size: int) -> None:
    if size > (free := shutil.disk_usage(_nearest(path)).free):
        raise InputError(
            f"{path} needs up to {format_size(size)} of disk, but {format_size(free)} is free. "
            "Make room, or choose fewer frames (--frames resolved), fewer bits (--dtype uint8) or a smaller region."
        )


@contextmanager
def drafted(path: Path, replaceable: Callable[[Path], bool] | None = None) -> Iterator[Path]:
    """A hidden name beside ``path`` to write to. It becomes ``path`` on success, and is removed otherwise."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".redpsm3d-{uuid.uuid4().hex[:12]}.partial")
    try:
        yield draft
        os.replace(draft, destination(path, replaceable))  # the name may have been taken meanwhile
    finally:
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        else:
            draft.unlink(missing_ok=True)
