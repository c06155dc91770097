"""Places that hold named runs of bytes: memory, a folder, or an fsspec URL.

A value appears whole or not at all. A missing or truncated one is an error, never zeros, and so is a changed
one that has checksums.
"""

import errno
import glob
import math
import mmap
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from redpsm3d_kernels.placement import OnGpu

from ..errors import InputError
from . import checksums
from .tiling import Region

T = TypeVar("T")

UNFINISHED_PREFIX = ".writing-"
_PAGE = 4096
_PAUSES = [0.01 * 2**step for step in range(10)] * (os.name == "nt")  # seconds
_MAPPED_BYTES = 1 << 18  # larger values are mapped, so only what is used is read, and nothing is copied


class DamagedStore(InputError):
    """A value is missing, has the wrong size, or has changed."""

    @classmethod
    def because(cls, where: str, state: str) -> "DamagedStore":
        return cls(
            f"{where} {state}, so the store is damaged. Restore it from a copy, or run its command again."
        )

    @classmethod
    def of(cls, where: str, found: int | None, wanted: int) -> "DamagedStore":
        return cls.because(where, "is missing" if found is None else f"has {found} bytes instead of {wanted}")


@dataclass
class Traffic:
    """Bytes that this process has moved to and from folders and URLs; mapped files count in full."""

    read: int = 0
    written: int = 0


TRAFFIC = Traffic()


class Store(Protocol):
    def put(self, key: str, values: NDArray[Any], checksummed: bool = False) -> None:
        """Store a C-contiguous array, which the caller must not change afterwards."""
        ...

    def get(
        self, key: str, shape: tuple[int, ...], dtype: DTypeLike, verify: Region | None = None
    ) -> NDArray[Any]:
        """An array that the caller must not change.

        ``verify`` is given if and only if it was put with checksums: it is the part that will be used.
        """
        ...

    def read_bytes(self, key: str) -> bytes | None:
        """None if ``key`` is missing, or is only the prefix of other keys."""
        ...

    def names(self, prefix: str = "") -> list[str]:
        """What lies directly under ``prefix``."""
        ...

    def delete(self, prefix: str) -> None: ...


def _size(shape: tuple[int, ...], dtype: DTypeLike) -> int:
    return math.prod(shape) * np.dtype(dtype).itemsize


def _check_size(where: str, found: int, size: int, checksummed: bool) -> None:
    allowed = checksums.stored_sizes(size) if checksummed else (size,)
    if found not in allowed:
        raise DamagedStore.of(where, found, allowed[0])


def _check_bytes(
    where: str, stored: checksums.Bytes, size: int, blocks: NDArray[np.bool_] | None = None
) -> None:
    if not checksums.is_intact(stored, size, blocks):
        raise DamagedStore.because(where, "does not match its checksum")


@lru_cache(maxsize=2048)
def _unchecked_blocks(size: int, *file_version: Any) -> NDArray[np.bool_]:
    """Shared by all who map this file, as a movie or a halo comes back to the same blocks many times."""
    return np.ones(checksums.block_count(size), bool)


@dataclass(frozen=True, eq=False)
class MemoryStore:
    """It makes no checksums, and checks none. It also takes values that are ``OnGpu``, and gives them back as such."""

    values: dict[str, Any] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return "memory"

    def put(self, key: str, values: NDArray[Any], checksummed: bool = False) -> None:
        self.values[key] = values

    def get(
        self, key: str, shape: tuple[int, ...], dtype: DTypeLike, verify: Region | None = None
    ) -> NDArray[Any]:
        if key not in self.values:
            raise DamagedStore.of(key, None, _size(shape, dtype))
        if isinstance(self.values[key], OnGpu):
            return self.values[key]
        content = self.values[key].reshape(-1).view(np.uint8)  # copied from a folder, it has its trailer
        return content[: _size(shape, dtype)].view(dtype).reshape(shape)

    def read_bytes(self, key: str) -> bytes | None:
        return self.values[key].tobytes() if key in self.values else None

    def names(self, prefix: str = "") -> list[str]:
        start = f"{prefix}/" if prefix else ""
        return sorted({key[len(start) :].split("/")[0] for key in list(self.values) if key.startswith(start)})

    def delete(self, prefix: str) -> None:
        for key in list(self.values):
            if key == prefix or key.startswith(f"{prefix}/"):
                del self.values[key]


def _patiently(action: Callable[[], T]) -> T:
    """Windows refuses to replace a file while a reader has it open, and to open one while it is replaced."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def _write_directly(handle: int, content: NDArray[np.uint8]) -> int:
    """Write whole pages past the system's cache, where that is possible. Return the bytes written."""
    if not hasattr(os, "O_DIRECT") or len(content) < _MAPPED_BYTES or content.ctypes.data % _PAGE:
        return 0
    import fcntl

    flags = fcntl.fcntl(handle, fcntl.F_GETFL)
    try:
        fcntl.fcntl(handle, fcntl.F_SETFL, flags | os.O_DIRECT)
        return os.write(handle, content[: len(content) & -_PAGE].data)
    except OSError as error:
        if error.errno != errno.EINVAL:  # how a file system declines
            raise
        return 0
    finally:
        fcntl.fcntl(handle, fcntl.F_SETFL, flags)


@dataclass(frozen=True)
class FolderStore:
    root: Path
    durable: bool = True
    """Whether ``put`` waits until the value would survive a power cut."""
    mirror: MemoryStore | None = None
    """Keeps what is put, for ``get``. The system's cache would be a second copy, so writing avoids it."""

    def __str__(self) -> str:
        return str(self.root)

    def put(self, key: str, values: NDArray[Any], checksummed: bool = False) -> None:
        path = self.root / key
        self._make_folder(path.parent)
        draft = path.with_name(UNFINISHED_PREFIX + uuid.uuid4().hex)
        try:
            with open(draft, "wb") as file:
                content = values.reshape(-1).view(np.uint8)
                file.write(content[_write_directly(file.fileno(), content) if self.mirror else 0 :].data)
                if checksummed:
                    file.write(checksums.trailer(content))
                if self.durable:
                    file.flush()
                    os.fsync(file.fileno())
            _patiently(partial(os.replace, draft, path))
        except OSError as error:
            draft.unlink(missing_ok=True)
            raise OSError(error.errno, error.strerror, str(path)) from None
        self._sync(path.parent)
        if self.mirror:
            self.mirror.put(key, values)
        TRAFFIC.written += values.nbytes

    def _make_folder(self, folder: Path) -> None:
        if not folder.is_dir():
            self._make_folder(folder.parent)
            folder.mkdir(exist_ok=True)
            self._sync(folder.parent)

    def _sync(self, folder: Path) -> None:
        if self.durable and os.name == "posix":
            handle = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)

    def get(
        self, key: str, shape: tuple[int, ...], dtype: DTypeLike, verify: Region | None = None
    ) -> NDArray[Any]:
        if self.mirror and key in self.mirror.values:
            return self.mirror.get(key, shape, dtype)
        path, size = str(self.root / key), _size(shape, dtype)
        try:
            with open(path, "rb") as file:
                status = os.fstat(file.fileno())
                _check_size(path, status.st_size, size, verify is not None)
                if size < _MAPPED_BYTES:
                    stored = np.fromfile(file, np.uint8)
                else:
                    stored = np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)
        except FileNotFoundError:
            raise DamagedStore.of(path, None, size) from None
        TRAFFIC.read += size
        values = stored[:size].view(dtype).reshape(shape)
        if verify is not None and size < _MAPPED_BYTES:
            _check_bytes(path, stored, size)
        elif verify is not None:
            unchecked = _unchecked_blocks(size, path, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)
            if unchecked.any():
                blocks = unchecked & checksums.blocks_of(verify, shape, values.itemsize)
                _check_bytes(path, stored, size, blocks)
                unchecked[blocks] = False
        return values

    def read_bytes(self, key: str) -> bytes | None:
        path = self.root / key
        try:
            return None if os.path.isdir(path) else _patiently(path.read_bytes)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names(self, prefix: str = "") -> list[str]:
        folder = self.root / prefix
        return sorted(os.listdir(folder)) if folder.is_dir() else []

    def delete(self, prefix: str) -> None:
        if self.mirror:
            self.mirror.delete(prefix)
        path = self.root / prefix
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)  # a task that was run twice may still be writing
        else:
            path.unlink(missing_ok=True)


@dataclass(frozen=True)
class UrlStore:
    """Credentials and endpoints come from fsspec's own configuration, in every process."""

    url: str

    def __str__(self) -> str:
        return self.url

    @contextmanager
    def _request(self, key: str) -> Iterator[tuple[Any, str]]:
        """The file system and the path. Whatever its library raises, once it has given up, is an ``OSError``."""
        import fsspec

        try:
            system, root = fsspec.url_to_fs(self.url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"{self.url} cannot be opened: {error}. For s3://, install s3fs.") from None
        try:
            yield system, f"{root}/{key}".rstrip("/")
        except MemoryError:
            raise
        except Exception as error:
            kind = type(error) if isinstance(error, FileNotFoundError | PermissionError) else OSError
            raise kind(
                f"A request for {self.url}/{key} failed ({type(error).__name__}: {error}). Check the "
                "network and the store, and the endpoint and credentials in fsspec's configuration."
            ) from error

    def put(self, key: str, values: NDArray[Any], checksummed: bool = False) -> None:
        content = values.reshape(-1).view(np.uint8)
        stored = b"".join([content.data, checksums.trailer(content) if checksummed else b""])
        with self._request(key) as (system, path):
            if not system.async_impl:  # object stores, which are asynchronous, have no folders
                system.makedirs(path.rpartition("/")[0], exist_ok=True)
            system.pipe_file(path, stored)
        TRAFFIC.written += values.nbytes

    def get(
        self, key: str, shape: tuple[int, ...], dtype: DTypeLike, verify: Region | None = None
    ) -> NDArray[Any]:
        where, content, size = f"{self.url}/{key}", self.read_bytes(key), _size(shape, dtype)
        if content is None:
            raise DamagedStore.of(where, None, size)
        _check_size(where, len(content), size, verify is not None)
        if verify is not None:
            _check_bytes(where, np.frombuffer(content, np.uint8), size)
        TRAFFIC.read += size
        return np.ndarray(shape, dtype, content)

    def read_bytes(self, key: str) -> bytes | None:
        with self._request(key) as (system, path), suppress(FileNotFoundError):
            return bytes(system.cat_file(path))
        return None

    def names(self, prefix: str = "") -> list[str]:
        with self._request(prefix) as (system, path), suppress(FileNotFoundError):
            entries = (entry.rstrip("/") for entry in system.ls(path, detail=False))
            return sorted(entry.rpartition("/")[2] for entry in entries if entry != path)  # a folder's marker
        return []

    def delete(self, prefix: str) -> None:
        with self._request(prefix) as (system, path), suppress(FileNotFoundError):
            if not glob.has_magic(path):
                system.rm(path, recursive=True)  # many keys a request, but it takes run[1] for a pattern
                return
            for name, entry in sorted(system.find(path, withdirs=True, detail=True).items(), reverse=True):
                if entry.get("type") != "directory":
                    system.rm_file(name)
                elif not system.async_impl and system.exists(name):
                    system.rmdir(name)


def open_store(location: str | os.PathLike[str]) -> Store:
    text = os.fspath(location).removeprefix("file://")
    if re.match(r"[a-zA-Z][a-zA-Z0-9+]+://", text):
        return UrlStore(text.rstrip("/"))
    return FolderStore(Path(text).expanduser().absolute())


def without_sync(store: Store) -> Store:
    """The same place, for values that need not survive a power cut."""
    return replace(store, durable=False) if isinstance(store, FolderStore) else store


def mirrored(store: Store) -> Store:
    """The same place. A folder also keeps in memory what is put from now on, until it is deleted."""
    return replace(store, mirror=MemoryStore()) if isinstance(store, FolderStore) else store


def is_vacant(store: Store, ignoring: tuple[str, ...] = ()) -> bool:
    """Whether writing here can overwrite nothing."""
    if isinstance(store, FolderStore) and os.path.lexists(store.root) and not store.root.is_dir():
        return False
    return all(name in ignoring or name.startswith(UNFINISHED_PREFIX) for name in store.names())


def copy_to_memory(store: Store, prefix: str = "", into: MemoryStore | None = None) -> MemoryStore:
    into = MemoryStore() if into is None else into
    for name in store.names(prefix):
        key = f"{prefix}/{name}".lstrip("/")
        if (content := store.read_bytes(key)) is None:
            copy_to_memory(store, key, into)
        else:
            into.put(key, np.frombuffer(content, np.uint8))
    return into
