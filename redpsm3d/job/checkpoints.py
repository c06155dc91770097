"""What a job has committed: whether a store holds the same job, and its settings."""

import dataclasses
from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ..constants import TUNED
from ..errors import InputError
from ..instrument.given_shifts import identity
from ..options import Options
from ..priors import denoiser_identity
from ..results.result import stored_clock
from ..scans.saved import read_acquisition, write_acquisition
from ..scans.scan import Scan
from ..solver.local.method import Local
from ..solver.low_rank.method import LowRank
from ..solver.method import Method
from ..solver.workspace import GENERATIONS, SCRATCH
from ..storage.arrays import stored_header, write_group, write_table
from ..storage.lock import LOCK_NAMES
from ..storage.older_formats import DEFAULT_SETTINGS, is_same_option
from ..storage.results import Record
from ..storage.stores import Store, is_vacant
from ..storage.tiling import box_as_text, choose_box, shape_of
from .earlier_releases import was_prepared_otherwise

_SHARED_SETTINGS = ("basis", "rank", "temporal_dim", "strength", "detector_sharpness", "speedup")


def check_ownership(store: Store) -> None:
    """Refuse a place that holds anything but a result. This writes nothing."""
    if not is_vacant(store, LOCK_NAMES) and stored_header(store).get("format") != "result":
        raise InputError(
            f"{store} exists and is not a redpsm3d result. Choose another name; nothing was changed."
        )


def _answer_options(options: Options, scan: Scan) -> dict[str, Any]:
    names = [option.name for option in dataclasses.fields(options) if option.metadata["changes_answer"]]
    box = choose_box(options.region, shape := scan.geometry.volume_shape)
    return {name: getattr(options, name) for name in names} | {
        "region": None if shape_of(box) == shape else box_as_text(box),
        "denoiser": denoiser_identity(options.denoiser),
        "shifts": identity(options.shifts, scan.geometry.projection_shape),
    }


def another_job(store: Store, what: str) -> InputError:
    return InputError(
        f"{store} holds another job: {what}. To continue it, use its data and options; otherwise choose "
        "another name or delete it. Nothing was changed."
    )


def _changes(store: Store, record: Record, scan: Scan, asked: dict[str, Any]) -> list[str]:
    def shown(value: Any) -> str:
        return "auto" if value is None else str(value)

    changes = [
        f"{name} was {shown(old)} and is now {shown(asked[name])}"
        for name, old in ({"effort": "full", "region": None} | record.options).items()
        if name != "reference" and not is_same_option(name, old, asked[name])
    ]
    if (old := record.options.get("reference", "none")) != (new := asked.get("reference", "none")):
        changes.append(f"reference was {old} and is now {new}")
    geometry, times = read_acquisition(store, {"geometry": record.geometry})
    is_excused = (
        was_prepared_otherwise(record, scan) and geometry.projection_shape == scan.geometry.projection_shape
    )
    changes += [f"the geometry differs ({geometry}; now {scan.geometry})"] * (
        geometry != scan.geometry and not is_excused
    )
    return changes + ["the times differ"] * (not np.array_equal(times, scan.times))


def open_record(
    store: Store, scan: Scan, options: Options, source: dict[str, Any] | None, reference: str | None = None
) -> Record:
    """The record of the same job so far, or a new one. A job that committed no settings has nothing to lose.

    ``reference`` is the identity of ``options.reference``.
    """
    asked = _answer_options(options, scan) | ({"reference": reference} if reference else {})
    record = Record.read(store) if stored_header(store) else Record(asked)
    changes = _changes(store, record, scan, asked) if record.digest else []
    if (method := stored_method(store, record, np.unique(scan.times)) if not changes else None) is None:
        if record.settings is not None:
            raise another_job(store, "; ".join(changes))
        if record.digest and not changes:
            return dataclasses.replace(record, source=source)
        record = Record(asked, source=source).commit(store)
        write_group(store, GENERATIONS)
        return dataclasses.replace(record, geometry=write_acquisition(store, scan.geometry, scan.times))
    assert record.settings is not None
    if (now := method.denoiser_identity(options)) != record.settings["denoiser"]:
        raise another_job(store, f"its networks were {record.settings['denoiser']} and are now {now}")
    if (iterations := method.iterations(options)) < record.iteration:
        raise another_job(
            store, f"it has done {record.iteration} iterations, more than the {iterations} asked for"
        )
    return record


def commit_method(store: Store, record: Record, method: Method, facts: dict[str, Any]) -> Record:
    assert method.clock is not None
    write_table(store, "phases", method.clock.phases)
    chosen = (
        DEFAULT_SETTINGS | {name: getattr(method, name) for name in _SHARED_SETTINGS} | method.save(store)
    )
    chosen |= {
        "nonnegative": "on" if method.nonnegative else "off",
        "route": "fourier" if method.fourier else "tiles",
    }
    settings, constants = record.options | chosen | facts, dataclasses.asdict(TUNED)
    return dataclasses.replace(record, settings=settings, constants=constants, has_phases=True).commit(store)


def stored_method(store: Store, record: Record, instants: Doubles) -> Method | None:
    if (stored := record.settings) is None:
        return None
    return (Local if stored["basis"] == "local" else LowRank).load(
        store,
        stored,
        **{name: stored[name] for name in (*_SHARED_SETTINGS, "noise")},
        nonnegative=stored["nonnegative"] == "on",
        clock=stored_clock(store, record, instants),
        fourier=stored["route"] == "fourier",
    )


def delete_old_generations(store: Store, record: Record) -> None:
    needed = (record.generation, (record.slabs or {}).get("generation"))
    for name in store.names(GENERATIONS):
        if name != "zarr.json" and f"{GENERATIONS}/{name}" not in needed:
            store.delete(f"{GENERATIONS}/{name}")


def tidy(store: Store) -> None:
    """Delete all that the committed header does not name."""
    delete_old_generations(store, Record.read(store))
    store.delete(SCRATCH)
