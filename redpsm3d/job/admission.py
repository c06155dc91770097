"""Whether a job can run at all, and the plan that it starts with."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import InputError, InputWarning
from ..geometry.rays import Rays
from ..instrument.given_shifts import given_shifts
from ..model.pacing import Pacing
from ..options import Options
from ..priors import load_denoiser
from ..projector.operator import Operator
from ..scans.blocks import parts_of
from ..scans.scan import Scan, split_geometry
from ..solver.low_rank.prosep import circular_scan
from ..solver.method import Extent, Method
from ..storage.arrays import stored_header
from ..storage.stores import Store
from ..storage.tiling import choose_box
from ..tuning.decision import long_scan_settings
from ..tuning.selection import least_settings, local_settings
from .partition import Partition, Resources
from .planning import Plan, check_disk, make_plan, resident_plan


def check_job(scan: Scan, options: Options) -> None:
    if not isinstance(scan, Scan):
        raise InputError(
            f"scan must be a redpsm3d.Scan, not {type(scan).__name__}. For a file, use load_scan(path)."
        )
    options.check_times(len(np.unique(scan.times)))
    choose_box(options.region, scan.geometry.volume_shape)
    load_denoiser(options.denoiser)
    given_shifts(options.shifts, scan.geometry.projection_shape)
    if options.init == "prosep":
        circular_scan(Rays.of(scan.geometry))
    if parts_of(scan.projections) == 2 and options.nonnegative == "on":
        raise InputError("A complex scan cannot be nonnegative. Leave that option out.")


def operator_for(rays: Rays, partition: Partition, device: str) -> Operator:
    sizes = (partition.tiles, partition.blocks, partition.batch)
    return Operator(
        rays,
        np.ones((len(rays.matrices), 1)),
        *sizes,
        device,
        window=partition.window,
        stacks=partition.stacks,
    )


def extent_of(scan: Scan, options: Options) -> Extent:
    weighted = (
        0
        if scan.weights is None
        else math.prod(scan.weights.shape) / math.prod(scan.geometry.projection_shape)
    )
    box = choose_box(options.region, scan.geometry.volume_shape)
    return Extent(split_geometry(scan), parts_of(scan.projections), len(np.unique(scan.times)), box, weighted)


def plan_for(scan: Scan, options: Options, method: Method, resources: Resources) -> Plan:
    return make_plan(method.demands(options, extent_of(scan, options)), resources, options.tile)


def routed(scan: Scan, options: Options, method: Method, resources: Resources) -> tuple[Method, Plan]:
    """The first of the method's variants that fits, and its plan.

    To stay on a GPU is worth thinner slabs, and its Fourier route needs arrays that do.
    """
    extent = extent_of(scan, options)
    variants = method.variants(options, extent)
    best, (*wished, plain) = variants[0], variants
    for tried in [best, *best.thinner(extent)] if resources.device_memory else []:
        if plan := resident_plan(tried.demands(options, extent), resources, options.tile):
            return tried, plan
    for tried in wished:
        with suppress(InputError):
            plan = make_plan(tried.demands(options, extent), resources, options.tile)
            if not tried.fourier or resources.device_budget is None or plan.on_gpus:
                return tried, plan
    return plain, plan_for(scan, options, plain, resources)


def first_plan(
    scan: Scan, options: Options, pacing: Pacing, resources: Resources, store: Store
) -> tuple[Options, Plan]:
    """Refuse a job that cannot fit. Where only a local basis does not, and it was not asked for, do without."""

    def checked(method: Method) -> Plan:
        plan = routed(scan, options, method, resources)[1]
        if not store.names():
            check_disk(store, plan)
        return plan

    if stored_header(store).get("settings"):  # it will be planned for those
        return options, checked(least_settings(replace(options, rank=None, temporal_dim=None)))
    likely = long_scan_settings(options, pacing)
    if options.basis == "auto" and (local := local_settings(options, pacing)):
        try:
            plan = checked(local)
        except InputError as error:
            try:
                plan = checked(least_settings(options))
            except InputError as other:
                raise error if likely else other from None
            if likely:
                message = (
                    f"A global basis is used, which blurs sudden change. A local one does not fit: {error}"
                )
                warnings.warn(message, InputWarning, stacklevel=4)
            return replace(options, basis="dct"), plan
        if likely:
            return options, plan
    return options, checked(likely or least_settings(options))
