"""The reference as the solver reads it: on the scan's grid, in its grey values, and in the result's store."""

import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Floats

from ...errors import InputError, InputWarning
from ...geometry.geometry import regrid_volume
from ...geometry.rays import Rays
from ...options import Options
from ...priors import Block, Step, is_network, load_denoiser
from ...results.result import Result
from ...runtime.progress import Reporter
from ...scans.scan import Scan, on_geometry
from ...solver.problem import Reference
from ...solver.workspace import SCRATCH
from ...storage.arrays import ChunkedArray
from ...storage.stores import MemoryStore, Store
from ...storage.tiling import Region, shape_of, whole, widened, within
from .matching import Match, match, shift_reach, shifted
from .volumes import Volume

_NAME = "reference"
_CHUNK = (32, 128, 128)
_FINER = 2  # along y and x. The prior then places edges within a voxel, which gains about 1.5 dB
_STRENGTH = 0.3  # the frames are denoised again, but what is smoothed away here is lost
_ON_ROWS, _ACROSS_ROWS = (0.0, 36), (0.08, 24)
"""The detector's sharpness and the iterations. Slices that rays cross are no finer, and would overshoot at edges."""
_DENOISER_HALO = 8

RunJob = Callable[[Scan, str, Options, Reporter], Result]


def static_job(reference: Scan, found: Match, options: Options) -> tuple[Scan, Options]:
    """The job that reconstructs a reference scan. Its grid is moved, as moving a volume would blur it."""
    geometry, finer = reference.geometry, np.array([1, _FINER, _FINER])
    size = np.array(geometry.voxel_size)
    geometry = regrid_volume(geometry, finer * geometry.volume_shape, size / finer, size * found.shift)
    shared = (
        "denoiser",
        "nonnegative",
        "seed",
        "memory",
        "tile",
        "workers",
        "scheduler",
        "device",
        "speed",
        "blur",
        "flicker",
    )
    kept = {name: getattr(options, name) for name in shared}
    kept |= {"steps": "off", "shifts": "off"}  # shifts would move it off the grid that it was matched on
    on_rows = geometry.volume_shape[0] == 1 or (Rays.of(geometry).level and not found.shift[0])
    sharpness, iterations = _ON_ROWS if on_rows else _ACROSS_ROWS
    static = Options(
        rank=1, motion="off", strength=_STRENGTH, detector_sharpness=sharpness, iterations=iterations, **kept
    )
    return on_geometry(reference, geometry), static


def _from_result(result: Result, region: Region) -> Floats:
    depth, height, width = shape_of(region)
    fine = (region[0], *(slice(_FINER * part.start, _FINER * part.stop) for part in region[1:]))
    return result.frame(result.times[0], fine).reshape(depth, height, _FINER, width, _FINER).mean(axis=(2, 4))


def _from_volume(volume: Volume, found: Match, options: Options, region: Region) -> Floats:
    halo = [shift_reach(shift) + _DENOISER_HALO * (axis > 0) for axis, shift in enumerate(found.shift)]
    wide = widened(region, halo, volume.shape)
    values = volume.read(wide)
    if found.noise and is_network(options.denoiser) and (denoiser := load_denoiser(options.denoiser)):
        shape: Any = values.shape
        core: Any = whole(shape)
        step = Step(found.noise / found.scale, 0, options.seed, shape, upright_planes=False)
        values = denoiser(Block(values[None], (0, 0, 0), core), step)[0]
    for axis in np.flatnonzero(found.shift).tolist():
        values = shifted(values, found.shift[axis], axis)
    return values[within(region, wide)]


def facts_of(found: Match) -> dict[str, Any]:
    """As they stand in a result's settings."""
    return {
        "reference_used": found.is_usable,
        "reference_shift": list(found.shift),
        "reference_scale": found.scale,
        "reference_offset": found.offset,
        "reference_agreement": found.agreement,
        "reference_noise": found.noise,
    }


def in_words(facts: dict[str, Any]) -> str:
    shift = ", ".join(f"{value:.2f}" for value in facts["reference_shift"])
    return (
        f"{'used' if facts['reference_used'] else 'not used'}; shift ({shift}) voxels along (z, y, x), "
        f"grey scale {facts['reference_scale']:.4g}, agreement {facts['reference_agreement']:.2f}"
    )


def checked_match(scan: Scan, reference: Scan | Volume) -> Match:
    found = match(scan, reference)
    if not found.is_usable:
        warnings.warn(
            "The reference is not used: it does not look like the start of this scan "
            f"(agreement {found.agreement:.2f}, where the same sample has about 1). Check that it shows "
            "the same sample, neither turned nor mirrored, and shifted by only a few voxels.",
            InputWarning,
            stacklevel=2,
        )
    return found


def prepare(
    scan: Scan, options: Options, store: Store, reporter: Reporter, run_job: RunJob
) -> dict[str, Any]:
    """Match ``options.reference``, which is open, and store it if it is of use. Return the facts."""
    reference, shape = options.reference, scan.geometry.volume_shape
    reporter.say("Matching the reference to the first views")
    found = checked_match(scan, reference)
    if not found.is_usable:
        return facts_of(found)
    with ExitStack() as stack:
        if isinstance(reference, Volume):
            read = partial(_from_volume, reference, found, options)
        else:
            if isinstance(store, MemoryStore):
                place = stack.enter_context(tempfile.TemporaryDirectory(prefix="redpsm3d-"))
            else:
                place = f"{store}/{SCRATCH}/{_NAME}"
                stack.callback(store.delete, SCRATCH)
            reporter.say("Reconstructing the reference")
            static, settings = static_job(reference, found, options)
            try:
                read = partial(_from_result, run_job(static, place, settings, reporter))
            except InputError as error:
                raise InputError(f"The reference cannot be reconstructed. {error}") from None
            except (KeyboardInterrupt, OSError) as error:
                error.__notes__ = []  # they offer to continue a job that is about to be deleted
                raise
        out = ChunkedArray(store, _NAME, shape, tuple(map(min, _CHUNK, shape))).declare("z", "y", "x")
        for region in out.grid:
            out.write(region, found.scale * read(region) + found.offset)
    return facts_of(found)


def stored_reference(store: Store, settings: dict[str, Any]) -> Reference | None:
    if not settings.get("reference_used"):
        return None
    return Reference(ChunkedArray.open(store, _NAME), settings["reference_noise"])


def forget(store: Store) -> None:
    """Delete the reference of a job that committed no settings."""
    store.delete(_NAME)
