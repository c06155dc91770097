"""Whether a job can run at all, and the plan that it starts with."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import InputError, InputWarning
from ..geometry.rays import Rays
from ..model.pacing import Pacing
from ..options import Options
from ..priors import is_network, load_denoiser
from ..projector.operator import Operator
from ..projector.slabs import is_faster
from ..scans.blocks import parts_of, split_geometry
from ..scans.scan import Scan
from ..solver.pieces import piece_shape
from ..solver.prosep import circular_scan
from ..solver.settings import Settings
from ..storage.arrays import stored_header
from ..storage.stores import Store
from ..tuning.decision import likely_settings
from ..tuning.selection import least_settings, local_settings
from .demand import demand_of
from .planning import Plan, Resources, check_disk, make_plan

_VOLUMES_A_VIEW = {"local": 2, "spline": 5}
_FEWEST_KNOTS = 12  # to follow motion. With 8 it gained nothing, and paths fit any change
_FEWEST_VOXELS = 8  # across


def check_job(scan: Scan, options: Options) -> None:
    if not isinstance(scan, Scan):
        raise InputError(
            f"scan must be a redpsm3d.Scan, not {type(scan).__name__}. For a file, use load_scan(path)."
        )
    options.check_times(len(np.unique(scan.times)))
    load_denoiser(options.denoiser)
    if options.init == "prosep":
        circular_scan(Rays.of(scan.geometry))
    if parts_of(scan.projections) == 2 and options.nonnegative == "on":
        raise InputError("A complex scan cannot be nonnegative. Leave that option out.")


def operator_for(scan: Scan, plan: Plan, device: str, rays: Rays | None = None) -> Operator:
    rays = rays or Rays.of(split_geometry(scan))
    return Operator(
        rays,
        np.ones((len(rays.matrices), 1)),
        plan.tiles,
        plan.blocks,
        plan.batch,
        device,
        window=plan.window,
        slabs=plan.slabs,
    )


def can_follow(scan: Scan, options: Options, settings: Settings) -> bool:
    """Whether the prior will follow motion, if that fits."""
    return (
        settings.local
        and options.motion != "off"
        and is_network(options.denoiser)
        and parts_of(scan.projections) == 1
        and settings.rank >= _FEWEST_KNOTS
        and min(scan.geometry.volume_shape[1:]) >= _FEWEST_VOXELS
    )


def routed(
    scan: Scan, options: Options, settings: Settings, resources: Resources, rays: Rays | None = None
) -> tuple[Settings, Plan]:
    """The settings with their route and their pieces, which follow from the problem; and their plan.

    Only where whole slices do not fit the budget, or a job does not stay on its GPU, do the tile kernels
    replace a faster route. Only where following motion does not fit is it left out.
    """
    rays, shape, parts = (
        rays or Rays.of(split_geometry(scan)),
        scan.geometry.volume_shape,
        parts_of(scan.projections),
    )
    seen = min(settings.rank, _VOLUMES_A_VIEW.get(settings.basis, settings.rank))
    if settings.local:
        settings = replace(settings, piece=piece_shape(rays, settings.rank, shape[0]))
    fast = not settings.motion and is_faster(rays, shape, parts * settings.rank, seen)
    *wished, plain = (
        replace(settings, fourier=fourier, follows=follows)
        for fourier in dict.fromkeys((fast, False))
        for follows in dict.fromkeys((can_follow(scan, options, settings), False))
    )
    for tried in wished:
        with suppress(InputError):
            plan = make_plan(demand_of(scan, options, tried), resources, options.tile)
            if not tried.fourier or resources.device_budget is None or plan.on_gpus:
                return tried, plan
    return plain, make_plan(demand_of(scan, options, plain), resources, options.tile)


def first_plan(
    scan: Scan, options: Options, pacing: Pacing, resources: Resources, store: Store
) -> tuple[Options, Plan]:
    """Refuse a job that cannot fit. Where only a local basis does not, and it was not asked for, do without."""

    def plan_for(settings: Settings) -> Plan:
        plan = routed(scan, options, settings, resources)[1]
        if not store.names():
            check_disk(store, plan)
        return plan

    if stored_header(store).get("settings"):  # it will be planned for those
        return options, plan_for(least_settings(replace(options, rank=None, temporal_dim=None)))
    likely = likely_settings(options, pacing)
    if options.basis == "auto" and (local := local_settings(options, pacing)):
        try:
            plan = plan_for(local)
        except InputError as error:
            plan = plan_for(least_settings(options))
            if likely.local:
                message = (
                    f"A global basis is used, which blurs sudden change. A local one does not fit: {error}"
                )
                warnings.warn(message, InputWarning, stacklevel=4)
            return replace(options, basis="dct"), plan
        if likely.local:
            return options, plan
    return options, plan_for(likely)
