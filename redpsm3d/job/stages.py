"""A job's stages: survey, calibrate, choose and solve. Each commits what it found, and a resumed job takes that up."""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputWarning
from ..geometry.rays import Rays
from ..instrument.calibrate import calibrate, flaws_left
from ..instrument.calibration import Calibration
from ..model.temporal import Clock
from ..results.result import Result
from ..results.verdict import verdict
from ..runtime.remote import is_portable
from ..runtime.scheduling import GpuRunner, available_cores, local_threads
from ..scans.fingerprints import changed_meanwhile, views_agree
from ..scans.preparation.projections import Projections
from ..scans.scan import split_geometry
from ..solver.data_term import DataTerm
from ..solver.method import Method
from ..solver.workspace import Workspace
from ..storage.results import Record
from ..tuning.decision import decide
from ..tuning.search import Bench, was_passed_over
from . import checkpoints
from .admission import extent_of, operator_for, plan_for, routed
from .damage import Damage, find_damage
from .earlier_releases import is_taken_for_the_same
from .planning import Plan, check_disk, free_bytes
from .site import Job, Site, blocked
from .solve import solve
from .survey import Survey, in_place, read_all


def run_stages(job: Job, record: Record, plan: Plan, matched: dict[str, Any]) -> None:
    """``plan`` is for the likely settings, and ``matched`` has the facts of a reference."""
    store, options, resources = job.store, job.options, job.deployment.resources
    method, done = checkpoints.stored_method(store, record, np.unique(job.scan.times)), False
    if method is not None:
        plan = plan_for(job.scan, options, method, resources)
        converged = bool(record.history) and record.history[-1]["dual_residual"] < options.tolerance
        done = not record.slabs and (record.iteration == method.iterations(options) or converged)
    if not done:
        check_disk(store, plan, record)
    space, measured = job.start_workers(plan.host), job.scan
    damage = find_damage(store, record, method.iterations(options), space.runner) if method else Damage()
    data, survey, record = _survey(job, record, plan, space, keep=not done or bool(damage))
    if job.source and job.source != record.source:
        record = replace(record, source=job.source).commit(store)
    if damage:
        job.reporter.say(f"{store} {damage.in_words()}")
        done, record = False, damage.forgotten(record).commit(store)
        checkpoints.delete_old_generations(store, record)
    if done:
        job.reporter.say(f"{store} is complete already.")
    else:
        job, data, survey, record = _calibrate(job, record, plan, space, data, survey)
        operator = operator_for(Rays.of(split_geometry(job.scan)), plan.host, job.deployment.device)
        site = Site(plan, space, *blocked(job.scan, data, operator, (record.calibration or {})["jumps"]))
        if method is None:
            method, record = _choose(job, site, survey, record, matched)
            check_disk(store, plan := plan_for(job.scan, options, method, resources))
            site = site.under(plan, job)
        assert survey.prints is not None
        record = solve(job, site, method, record, survey.prints, damage.slabs)
    job.running.close()
    if not record.finished:
        result, doubts = Result(store), (record.calibration or {}).get("doubts", [])
        said = verdict(result, result._calibration.applied(measured), doubts)
        record = replace(record, finished=True, verdict=said).commit(store)
    if record.verdict:
        job.reporter.say(record.verdict)


def _read(
    job: Job, plan: Plan, space: Workspace, keep: bool, known: dict[str, Any] | None
) -> tuple[str, Survey, DataTerm]:
    """With ``keep`` the scan is copied into blocks on the way, unless each slab can read its own."""
    scan, blocks = job.scan, plan.host.blocks
    reachable = job.deployment.resources.kind == "threads" or is_portable(scan.projections, scan.weights)
    data, copy = (
        in_place(scan, blocks),
        space.rows(blocks.shape, blocks.box) if keep and not (plan.in_slabs and reachable) else None,
    )
    with nullcontext(space.runner) if reachable else local_threads(1) as runner:
        digest, survey = read_all(data, copy, runner, Survey.load(job.store, known) if known else None)
        data = survey.applied_to(data)
        if copy is not None:
            data = replace(
                data,
                projections=copy,
                weights=data.weights and replace(space, runner=runner).copied(data.weights, blocks),
            )
    return digest, survey, data


def _survey(
    job: Job, record: Record, plan: Plan, space: Workspace, keep: bool
) -> tuple[DataTerm, Survey, Record]:
    """Read the scan as it was measured."""
    job.reporter.say(f"Reading {job.scan.geometry}")
    digest, survey, data = _read(job, plan, space, keep, record.survey)
    if digest != record.digest and record.settings is not None:
        if not (job.is_from_earlier_release and is_taken_for_the_same(job.store, record, survey.noise)):
            raise checkpoints.another_job(
                job.store, "the data differ (the projections' values or weights have changed)"
            )
    elif digest != record.digest and record.survey:  # another scan, but nothing was solved from the first
        data.delete()
        return _survey(job, replace(record, survey=None, calibration=None), plan, space, keep)
    if keep and record.survey is None:
        record = replace(record, digest=digest, survey=survey.save(job.store, "view_survey")).commit(
            job.store
        )
    return data, survey, record


def _calibrate(
    job: Job, record: Record, plan: Plan, space: Workspace, data: DataTerm, survey: Survey
) -> tuple[Job, DataTerm, Survey, Record]:
    """Find the instrument's flaws, and go on with a scan that lacks them. An earlier release's job gets none."""
    store, stored, doubts, measured = (
        job.store,
        record.calibration,
        [],
        (job.scan, survey.energy, survey.unit),
    )
    if stored is None and record.settings is None:
        with local_threads(_own_cores(job, plan)) as threads:
            calibration = calibrate(job.scan, job.options, survey.peak, store, plan.host.spare_bytes, threads)
            doubts = flaws_left(job.scan, calibration, job.options, plan.host.spare_bytes, threads)
    else:
        calibration = Calibration.load(store, stored)
    changes_values, job = (
        calibration.changes_values(job.scan.geometry),
        replace(job, scan=calibration.applied(job.scan)),
    )
    if changes_values:
        data.delete()
        _, survey, data = _read(job, plan, space, True, stored and stored["survey"])
        if not views_agree(*measured):  # this second reading has no digest to match
            raise changed_meanwhile()
    if stored is None:
        facts = survey.save(store, "calibrated_survey") if changes_values else record.survey
        assert facts is not None
        if calibration.screen and facts["rays_left_out"]:
            warnings.warn(
                f"{_left_out(facts)} Give weights=1, or --bad-rays off, to keep them.",
                InputWarning,
                stacklevel=5,
            )
        findings = [_left_out(facts)] * bool(facts["rays_left_out"]) + calibration.findings
        if calibration.screen and facts["weighted"] and not facts["rays_left_out"]:
            findings.append("Rays on the steep edges of dense matter count less (weights=1 prevents that).")
        stored = replace(calibration, findings=findings).save(store) | {"survey": facts, "doubts": doubts}
        if isinstance(loaded := measured[0].projections, Projections):
            stored |= {"assumptions": loaded.assumptions, "steps": loaded.steps, "center": loaded.center}
        record = replace(record, calibration=stored).commit(store)
    for finding in stored["findings"]:
        job.reporter.say(finding)
    return job, replace(data, blur=calibration.blur), survey, record


def _left_out(survey: dict[str, Any]) -> str:
    views = f", with {survey['views_left_out']} of the views whole" * bool(survey["views_left_out"])
    share = f"{survey['rays_left_out']:.2%}" if survey["rays_left_out"] >= 1e-4 else "Under 0.01%"
    return f"{share} of the rays are left out{views}."


def _own_cores(job: Job, plan: Plan) -> int:
    """For what runs in this process."""
    return available_cores() if job.deployment.resources.kind == "cluster" else plan.host.workers


def _choose(
    job: Job, site: Site, survey: Survey, record: Record, matched: dict[str, Any]
) -> tuple[Method, Record]:
    """Decide what the options leave open."""
    deployment, host = job.deployment, site.plan.host
    options, here = survey.settled(job.options, site.scan.parts), deployment.resources.kind == "threads"
    device, gpus = (deployment.device, len(deployment.gpus)) if here else ("cpu", 0)
    with local_threads(_own_cores(job, site.plan), gpus=gpus) as threads:
        resident = GpuRunner((0,)) if here and site.plan.on_gpus else None
        bench = Bench(threads, device, job.reporter, host.spare_bytes, resident)
        may_look = options.region is None and free_bytes(job.store) >= site.plan.looking_bytes
        space = site.space if may_look else None
        method, trials = decide(split_geometry(job.scan), site.scan, site.pacing, options, space, bench)
    if was_passed_over(trials):
        job.reporter.say(
            "A lower error was passed over. Small differences are chance, and blur flatters a prediction."
        )
    instants = np.unique(job.scan.times)
    method = replace(method, clock=Clock(instants, (method.clock or site.scan.clock).phase(instants)))
    wished = method.variants(options, extent_of(job.scan, options))[0]
    method = routed(job.scan, options, method, deployment.resources)[0]
    if method.motion_in_words != wished.motion_in_words:
        job.reporter.say(
            "The prior will not follow motion, as that does not fit. If matter moves, raise memory."
        )
    facts = {
        "noise": method.noise or site.scan.data.noise,
        "held_out_error": next((trial["held_out_error"] for trial in trials if trial["chosen"]), None),
        "denoiser": method.denoiser_identity(options),
        "findings": (record.calibration or {})["findings"],
    }
    return method, checkpoints.commit_method(
        job.store, replace(record, selection=trials), method, facts | matched
    )
