"""A reconstruction from the caller's side: checks, the lock on its store, and then its stages."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from ..errors import InputError
from ..model.pacing import Pacing
from ..options import Options
from ..results.result import Result
from ..runtime.devices import naming_a_full_gpu
from ..runtime.progress import Reporter
from ..scans.scan import Scan
from ..storage.lock import exclusive
from ..storage.results import Record
from ..storage.stores import FolderStore, MemoryStore, Store, copy_to_memory, open_store
from . import checkpoints
from .admission import check_job, first_plan
from .deployment import deploy, is_threaded
from .earlier_releases import as_begun, was_prepared_otherwise
from .reference import preparation
from .reference.opening import identity, with_open_reference
from .site import Job
from .stages import run_stages


def reconstruct(
    scan: Scan, path: str | os.PathLike[str] | None = None, *, progress: bool = True, **options: Any
) -> Result:
    """Reconstruct a volume for every instant of ``scan``.

    The result is written to ``path``, a folder or an fsspec URL, and the same call continues it after an
    interruption. Without a path it is held in memory. docs/options.md lists the options; all have defaults
    that come from the data. The result's frames are ``(z, y, x)`` in 1/mm. ``reference=`` takes a cleaner
    scan or volume of the sample at rest: see docs/reference.md.

    Example:
        >>> geometry = rp.Geometry.parallel(rp.golden_angles(24), (1, 16))
        >>> scan = rp.Scan(rp.project(np.ones(geometry.volume_shape), geometry), geometry)
        >>> result = rp.reconstruct(scan, "movie.zarr", rank=2, motion="off", iterations=3, progress=False)
        >>> result.frame(11.5).shape
        (1, 16, 16)
    """
    return run_job(scan, path, Options.of(options), Reporter(progress))


def run_job(
    scan: Scan,
    path: str | os.PathLike[str] | None,
    options: Options,
    reporter: Reporter,
    source: dict[str, Any] | None = None,
) -> Result:
    check_job(scan, options)
    with with_open_reference(scan, options) as opened, naming_a_full_gpu():
        return _run_checked(scan, path, opened, reporter, source)


def _run_checked(
    scan: Scan,
    path: str | os.PathLike[str] | None,
    options: Options,
    reporter: Reporter,
    source: dict[str, Any] | None,
) -> Result:
    if path is None and not is_threaded(options):  # other processes need files
        with tempfile.TemporaryDirectory(prefix="redpsm3d-") as folder:
            run_job(scan, folder, options, reporter)
            return Result(copy_to_memory(open_store(folder)))
    store = MemoryStore() if path is None else open_store(path)
    checkpoints.check_ownership(store)
    reference = None if options.reference is None else identity(options.reference)
    with deploy(options, in_memory=path is None) as deployment:
        pacing, is_new = Pacing.of(scan.geometry, scan.times), not store.names()
        options, plan = first_plan(scan, options, pacing, deployment.resources, store)
        with _held(store, is_new) as confirm, ExitStack() as running:
            record, matched = checkpoints.open_record(store, scan, options, source, reference), {}
            checkpoints.tidy(store)
            if (
                record.settings is None
            ):  # before the scan is read, as a reference's job takes the whole budget
                preparation.forget(store)
                matched = preparation.prepare(scan, options, store, reporter, run_job) if reference else {}
            is_earlier, scan = was_prepared_otherwise(record, scan), as_begun(store, record, scan)
            run_stages(
                Job(scan, options, store, deployment, reporter, confirm, running, is_earlier, source),
                record,
                plan,
                matched,
            )
    return Result(store)


@contextmanager
def _held(store: Store, is_new: bool) -> Iterator[Callable[[], None]]:
    """Lock the store, and leave it tidy however the job ends."""
    existed = not isinstance(store, FolderStore) or store.root.exists()
    with exclusive(store) as confirm:
        try:
            yield confirm
        except InputError:
            if (
                is_new
                and not existed
                and isinstance(store, FolderStore)
                and Record.read(store).generation is None
            ):
                shutil.rmtree(store.root, ignore_errors=True)  # it is ours, and holds no work
            raise
        except (KeyboardInterrupt, OSError) as error:
            if not isinstance(store, MemoryStore):
                error.add_note(f"Run the same command again to continue {store} from its last iteration.")
            raise
        finally:
            with suppress(InputError, OSError):
                confirm()
                checkpoints.tidy(store)
