"""A job's stages: survey, calibrate, choose and solve. Each commits what it found, and a resumed job takes that up."""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputWarning
from ..geometry.rays import Rays
from ..model.temporal import Clock
from ..runtime.remote import is_portable
from ..runtime.scheduling import GpuRunner, available_cores, local_threads
from ..scans.preparation.projections import Projections
from ..scans.scan import split_geometry
from ..solver.method import Method
from ..storage.older_formats import has_other_rings
from ..storage.results import Record
from ..tuning.decision import decide
from ..tuning.search import Bench
from . import checkpoints
from .admission import extent_of, operator_for, plan_for, routed
from .planning import Plan, check_disk
from .site import Job, Site, blocked
from .solve import solve
from .survey import Survey, in_place, read_all

_SAME_NOISE = 0.5  # the relative difference that other ring offsets may make


def run_stages(job: Job, record: Record, plan: Plan, matched: dict[str, Any]) -> None:
    """``plan`` is for the likely settings, and ``matched`` has the facts of a reference."""
    store, options, resources = job.store, job.options, job.deployment.resources
    method, done = checkpoints.stored_method(store, record, np.unique(job.scan.times)), False
    if method is not None:
        plan = plan_for(job.scan, options, method, resources)
        converged = bool(record.history) and record.history[-1]["dual_residual"] < options.tolerance
        done = not record.slabs and (record.iteration == method.iterations(options) or converged)
    if not done:
        check_disk(store, plan, resuming=record.generation is not None)
    site, survey, record = _survey(job, record, plan, keep=not done)
    if done:
        job.reporter.say(f"{store} is complete already.")
    else:
        site, record = _calibrate(job, site, record)
        if method is None:
            method, record = _choose(job, site, survey, record, matched)
            check_disk(store, plan := plan_for(job.scan, options, method, resources))
            site = site.under(plan, job)
        record = solve(job, site, method, record)
    job.running.close()
    if not record.finished:
        replace(record, finished=True).commit(store)


def _check_data(job: Job, record: Record, noise: float) -> None:
    """For a digest that differs from that of a job with settings."""
    assert record.settings is not None
    projections = job.scan.projections
    excused = (
        has_other_rings(record.has_phases, record.survey)
        and isinstance(projections, Projections)
        and "rings" in projections.steps
    )
    if not excused or abs(noise - record.settings["noise"]) > _SAME_NOISE * noise:
        raise checkpoints.another_job(
            job.store, "the data differ (the projections' values or weights have changed)"
        )
    warnings.warn(
        f"{job.store} was begun by a release that removed rings in another way, so its data cannot be compared "
        "exactly. It is taken for the same scan, and any further iterations use the rings as they are removed now.",
        InputWarning,
        stacklevel=6,
    )


def _survey(job: Job, record: Record, plan: Plan, keep: bool) -> tuple[Site, Survey, Record]:
    """Read the scan. With ``keep`` it is copied into blocks on the way, unless each slab can read its own."""
    scan, space = job.scan, job.start_workers(plan.host)
    job.reporter.say(f"Reading {scan.geometry}")
    reachable = job.deployment.resources.kind == "threads" or is_portable(scan.projections, scan.weights)
    data, copying = in_place(scan, plan.host.blocks), keep and not (plan.in_slabs and reachable)
    operator = operator_for(Rays.of(split_geometry(scan)), plan.host, job.deployment.device)
    copy, known = (
        space.projections(operator) if copying else None,
        record.survey and Survey.load(job.store, record.survey),
    )
    with nullcontext(space.runner) if reachable else local_threads(1) as runner:
        digest, survey = read_all(data, copy, runner, known or None)
        if digest != record.digest and record.settings is not None:
            _check_data(job, record, survey.noise)
        elif digest != record.digest and known:  # another scan, but nothing was solved from the first
            survey, known, record = read_all(data, None, runner)[1], None, replace(record, calibration=None)
        data = survey.applied_to(data)
        if copy is not None:
            weights = data.weights and replace(space, runner=runner).copied(data.weights, operator)
            data = replace(data, projections=copy, weights=weights)
    if keep and not known:
        record = replace(record, digest=digest, survey=survey.save(job.store)).commit(job.store)
    return Site(plan, space, *blocked(scan, data, operator)), survey, record


def _calibrate(job: Job, site: Site, record: Record) -> tuple[Site, Record]:
    """Settle the model of the instrument, and put it in the data term. So far that is white noise of one level."""
    if record.calibration is None:
        record = replace(record, calibration={"noise": site.scan.data.noise}).commit(job.store)
    assert record.calibration is not None
    data = replace(site.scan.data, noise=record.calibration["noise"])
    return replace(site, scan=replace(site.scan, data=data)), record


def _choose(
    job: Job, site: Site, survey: Survey, record: Record, matched: dict[str, Any]
) -> tuple[Method, Record]:
    """Decide what the options leave open."""
    deployment, host, rays = job.deployment, site.plan.host, site.scan.operator.rays
    options, here = survey.settled(job.options, site.scan.parts), deployment.resources.kind == "threads"
    device, gpus = (deployment.device, len(deployment.gpus)) if here else ("cpu", 0)
    cores = available_cores() if deployment.resources.kind == "cluster" else host.workers
    with local_threads(cores, gpus=gpus) as threads:
        resident = GpuRunner((0,)) if here and site.plan.on_gpus else None
        bench = Bench(threads, device, job.reporter, host.spare_bytes, resident)
        method, trials = decide(split_geometry(job.scan), site.scan, site.pacing, options, site.space, bench)
    instants = np.unique(job.scan.times)
    method = replace(method, clock=Clock(instants, (method.clock or site.scan.clock).phase(instants)))
    wished = method.variants(options, extent_of(job.scan), rays)[0]
    method = routed(job.scan, options, method, deployment.resources, rays)[0]
    if method.motion_in_words != wished.motion_in_words:
        job.reporter.say(
            "The prior will not follow motion, as that does not fit. If matter moves, raise memory."
        )
    facts = {
        "noise": method.noise or site.scan.data.noise,
        "held_out_error": next((trial["held_out_error"] for trial in trials if trial["chosen"]), None),
        "denoiser": method.denoiser_identity(options),
    }
    return method, checkpoints.commit_method(
        job.store, replace(record, selection=trials), method, facts | matched
    )
