"""Committing an iteration, and continuing from one."""

import dataclasses
from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ..errors import InputError
from ..options import Options
from ..priors import denoiser_identity
from ..results.result import stored_clock, stored_motion, stored_temporal
from ..scans.preparation.projections import Projections
from ..scans.saved import read_acquisition, write_acquisition
from ..scans.scan import Scan
from ..solver.generation import stored_state
from ..solver.objective import Progress
from ..solver.problem import Problem, State
from ..solver.settings import Settings, iterations_of
from ..solver.workspace import GENERATIONS, SCRATCH
from ..storage.arrays import (
    ChunkedArray,
    read_json,
    read_table,
    stored_header,
    write_group,
    write_json,
    write_table,
)
from ..storage.lock import LOCK_NAMES
from ..storage.results import Record
from ..storage.stores import Store, is_vacant


def check_ownership(store: Store) -> None:
    """Refuse a place that holds anything but a result. This writes nothing."""
    if not is_vacant(store, LOCK_NAMES) and stored_header(store).get("format") != "result":
        raise InputError(
            f"{store} exists and is not a redpsm3d result. Choose another name; nothing was changed."
        )


def _answer_options(options: Options) -> dict[str, Any]:
    names = [option.name for option in dataclasses.fields(options) if option.metadata["changes_answer"]]
    return {name: getattr(options, name) for name in names} | {
        "denoiser": denoiser_identity(options.denoiser)
    }


def _differs(store: Store, what: str) -> InputError:
    return InputError(
        f"{store} holds another job: {what}. To continue it, use its data and options; otherwise choose "
        "another name or delete it. Nothing was changed."
    )


def open_record(
    store: Store, scan: Scan, options: Options, source: dict[str, Any] | None, reference: str | None = None
) -> Record:
    """The record of the same job so far, or a new one. A job that committed no settings has nothing to lose.

    ``reference`` is the identity of ``options.reference``.
    """
    asked = _answer_options(options) | ({"reference": reference} if reference else {})
    record = Record.read(store) if stored_header(store) else None
    if record is None or record.settings is None:
        record = Record(asked, source=source).commit(store)
        write_group(store, GENERATIONS)
        return dataclasses.replace(record, geometry=write_acquisition(store, scan.geometry, scan.times))

    def shown(value: Any) -> str:
        return "auto" if value is None else str(value)

    changes = [
        f"{name} was {shown(old)} and is now {shown(asked[name])}"
        for name, old in record.options.items()
        if name != "reference"
        and old != asked[name]
        and (name, old, asked[name]) != ("basis", "dct", "auto")  # the default of version 1
    ]
    if (old := record.options.get("reference", "none")) != (new := asked.get("reference", "none")):
        changes.append(f"reference was {old} and is now {new}")
    geometry, times = read_acquisition(store, {"geometry": record.geometry})
    changes += [f"the geometry differs ({geometry}; now {scan.geometry})"] * (geometry != scan.geometry)
    changes += ["the times differ"] * (not np.array_equal(times, scan.times))
    local = record.settings["basis"] == "local"
    if not changes and (now := denoiser_identity(options.denoiser, local)) != record.settings["denoiser"]:
        changes.append(f"its networks were {record.settings['denoiser']} and are now {now}")
    if changes:
        raise _differs(store, "; ".join(changes))
    settings = stored_settings(store, record, np.unique(times))
    if settings and (iterations := iterations_of(options, settings)) < record.iteration:
        raise _differs(
            store, f"it has done {record.iteration} iterations, more than the {iterations} asked for"
        )
    return record


def as_begun(scan: Scan, record: Record) -> Scan:
    """A job of format version 1 goes on with the ring offsets that it began with."""
    if record.settings is None or record.has_phases or not isinstance(scan.projections, Projections):
        return scan
    return Scan(scan.projections.as_in_version_1(), scan.geometry, scan.times)


def check_data(store: Store, record: Record, digest: str) -> None:
    if record.digest not in (None, digest):
        raise _differs(store, "the data differ (the projections' values have changed)")


def commit_settings(store: Store, record: Record, settings: Settings, facts: dict[str, Any]) -> Record:
    assert settings.clock is not None
    write_table(store, "phases", settings.clock.phases)
    if settings.motion is not None:
        write_table(store, "motion", settings.motion.coefficients)
        assert settings.motion.modes is not None
        write_table(store, "motion_courses", settings.motion.modes)
    if settings.temporal is not None:
        write_table(store, "first_temporal", settings.temporal)
    chosen = {
        "basis": settings.basis,
        "rank": settings.rank,
        "temporal_dim": settings.temporal_dim,
        "strength": settings.strength,
        "detector_sharpness": settings.detector_sharpness,
        "nonnegative": "on" if settings.nonnegative else "off",
        "motion": "on" if settings.motion else "off",
        "swelling": settings.motion and settings.motion.swelling,
        "pace": settings.pace,
        "upright_planes": settings.upright_planes,
        "runs": settings.runs,
        "follows_motion": settings.follows,
        "route": "fourier" if settings.fourier else "tiles",
        "piece": settings.piece and list(settings.piece),
    }
    return dataclasses.replace(record, settings=record.options | chosen | facts, has_phases=True).commit(
        store
    )


def stored_settings(store: Store, record: Record, instants: Doubles) -> Settings | None:
    if (stored := record.settings) is None:
        return None
    return Settings(
        rank=stored["rank"],
        temporal_dim=stored["temporal_dim"],
        strength=stored["strength"],
        nonnegative=stored["nonnegative"] == "on",
        detector_sharpness=stored["detector_sharpness"],
        motion=stored_motion(store, stored),
        temporal=read_table(store, "first_temporal") if store.names("first_temporal") else None,
        basis=stored["basis"],
        clock=stored_clock(store, record, instants),
        noise=stored["noise"],
        pace=stored.get("pace", 1.0),
        limits_noise=record.has_phases,
        upright_planes=stored.get("upright_planes", True),
        runs=stored.get("runs", False),
        follows=stored.get("follows_motion", False),
        fourier=stored.get("route") == "fourier",
        piece=stored.get("piece") and tuple(stored["piece"]),
    )


def write_view_residuals(store: Store, generation: str, misfit: Doubles, energy: Doubles, parts: int) -> None:
    misfit, energy = (values.reshape(-1, parts).sum(axis=1) for values in (misfit, energy))
    write_table(store, f"{generation}/view_residuals", np.sqrt(misfit / (energy.mean() or 1)))


def history_entry(iteration: int, squared_residual: float, *measured: float) -> dict[str, float]:
    names = ("objective", "lagrangian", "primal_residual", "dual_residual")
    return {
        "iteration": iteration,
        "residual": float(squared_residual**0.5),
        **dict(zip(names, measured, strict=True)),
    }


def advanced(record: Record, state: State, progress: Progress, energy: Doubles) -> Record:
    """With one more iteration, which is not committed yet."""
    assert state.spatial is not None
    measured = (progress.objective, progress.lagrangian, progress.primal_residual, progress.dual_residual)
    entry = history_entry(state.iteration, progress.misfit.sum() / (energy.sum() or 1), *measured)
    generation, history = state.spatial.name.rpartition("/")[0], [*record.history, entry]
    return dataclasses.replace(record, generation=generation, iteration=state.iteration, history=history)


def copy_generation(source: Store, store: Store, record: Record) -> None:
    """A chunk at a time."""
    assert record.generation is not None
    write_group(store, record.generation)
    for name in (
        f"{record.generation}/{name}" for name in source.names(record.generation) if name != "zarr.json"
    ):
        array = ChunkedArray.open(source, name)
        write_json(store, f"{name}/zarr.json", read_json(source, f"{name}/zarr.json") or {})
        for chunk in array.grid:
            dataclasses.replace(array, store=store).write(chunk, array.read(chunk))


def commit_state(
    store: Store, record: Record, state: State, progress: Progress, energy: Doubles, parts: int
) -> None:
    """The arrays of the ``advanced`` record are on the store already. Replacing the header makes them the result."""
    assert record.generation is not None
    if state.temporal.ndim:
        write_table(store, f"{record.generation}/temporal", state.temporal)
    write_view_residuals(store, record.generation, progress.misfit, energy, parts)
    record.commit(store)


def load_state(store: Store, record: Record, problem: Problem) -> State:
    assert record.generation is not None
    return stored_state(
        store,
        record.generation,
        record.iteration,
        stored_temporal(store, record),
        problem,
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
