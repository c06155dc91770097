"""Finding an instrument's flaws in a scan: the rays that count, the stage's speed, the views' places, and the blur."""

from dataclasses import replace

import numpy as np
import scipy.fft

from redpsm3d_kernels.protocol import Doubles, Floats

from ..geometry.rays import central_rays
from ..model.pacing import Pacing
from ..options import Options
from ..runtime.scheduling import Runner
from ..scans.blocks import parts_of, read_block, read_weights
from ..scans.preparation.flicker import flicker_modes
from ..scans.preparation.frames import ArrayFrames, sampled_indices, sampled_rows
from ..scans.preparation.projections import Projections
from ..scans.preparation.rotation import orbit_of
from ..scans.preparation.screening import Screen
from ..scans.preparation.survey import Survey
from ..scans.scan import Scan
from ..storage.stores import MemoryStore, Store
from .band import Band
from .calibration import Calibration, stored_modes
from .given_shifts import given_shifts
from .jumps import find_jumps
from .noise import FEWEST_VALUES, NoiseSpectrum, noise_spectrum
from .placement import Placement, place_views
from .speed import excess_speed

_NOISE_VALUES, _NOISE_ROWS, _NOISE_VIEWS = 1 << 18, 8, 128
_LARGEST_STEP = 8.0  # pixels that the rim may move between views, for those to show their noise
_SWITCHES = {
    "shifts": "The views are displaced",
    "speed": "The stage or the sample turns faster or more slowly than stated",
    "blur": "The detector blurs",
    "flicker": "The beam's profile flickers",
    "steps": "The sample jumps",
}
_LISTED = 8
_KINDS = {
    "offset": "the axis is {:.2f} pixels from its stated place",
    "drift": "the axis drifts by {:.2f} pixels rms",
    "runout": "the stage swings by {:.2f} pixels rms within a turn",
    "jitter": "the views jitter by {:.2f} pixels rms",
}


def _screened(scan: Scan, peak: float) -> Calibration:
    """A scan from counts has its weights already. ``peak`` is its largest value."""
    views, rows, columns = scan.geometry.projection_shape
    lines = sampled_rows(range(rows), columns)
    sample = Survey(ArrayFrames(scan.projections), lines).read(sampled_indices(views, 32))
    screen = Screen.of(sample, Screen.looks_counted(sample))
    if screen is None or peak <= min(screen.blocked, screen.no_beam):
        return Calibration()
    return Calibration(screen if peak > screen.blocked else replace(screen, dense=screen.blocked))


def _without(modes: Floats, frames: Floats) -> Floats:
    """Flicker would pass for noise with long tails. Each frame's own level does no harm, and stays."""
    modes = modes - modes.mean(axis=(1, 2), keepdims=True)
    basis = modes.reshape(len(modes), -1)
    varying = (frames - frames.mean(axis=0)).reshape(len(frames), -1)
    return frames - np.tensordot(varying @ np.linalg.pinv(basis), modes, 1)


def _spectrum(scan: Scan, prepared: Projections | None, found: Calibration) -> NoiseSpectrum | None:
    """From the flats if they are many, as they hold no sample. Otherwise from the views, if those follow closely."""
    (views, rows, columns), beams = scan.geometry.projection_shape, central_rays(scan.geometry)
    band = slice(max(rows - _NOISE_ROWS, 0) // 2, min((rows + _NOISE_ROWS) // 2, rows))
    flats = prepared.flats[:, band] if prepared and prepared.flats else np.zeros((0, 1, 1), np.float32)
    step = np.median(np.linalg.norm(np.diff(beams, axis=0), axis=1)) * columns / 2 if views > 1 else np.inf
    if (
        (len(flats) >= 8 and flats.size >= FEWEST_VALUES)
        or step > _LARGEST_STEP
        or (prepared and "phase" in prepared.steps)
    ):
        return noise_spectrum(_without(found.modes[:, band], flats) if found.modes else flats, of_views=False)
    count = min(max(_NOISE_VALUES // ((band.stop - band.start) * columns), _NOISE_VIEWS), views)
    region = (slice((views - count) // 2, (views + count) // 2), band)
    frames = read_block(scan.projections, scan.weights, region)
    if found.modes and found.flicker is not None:
        frames = frames - np.tensordot(found.flicker[region[0]].astype(np.float32), found.modes[:, band], 1)
    if (shifts := found.shifts) is not None:  # by a phase, which leaves the spectrum as it is
        phases = np.exp(2j * np.pi * scipy.fft.rfftfreq(2 * columns) * shifts[region[0], 1, None, None])
        mirrored = scipy.fft.rfft(np.concatenate([frames, frames[..., ::-1]], axis=2))
        frames = scipy.fft.irfft(mirrored * phases.astype(np.complex64))[..., :columns]
    if scan.weights is not None:  # the longest run, as a gap would reach every frequency in time
        valid = np.broadcast_to(read_weights(scan.weights, 1, region) > 0, frames.shape).mean(axis=(1, 2))
        whole = np.flatnonzero(valid >= 0.9 * np.quantile(valid, 0.9)) if valid.any() else np.arange(0)
        frames = frames[max(np.split(whole, np.flatnonzero(np.diff(whole) > 1) + 1), key=len)]
    return noise_spectrum(frames, of_views=True)


def _stepped(
    found: Calibration, scan: Scan, band: Band | None, steps: str | int
) -> tuple[Calibration, list[float]]:
    """With the sample's jumps. Also the first instant after each of those, and after each pause."""
    if isinstance(steps, int):
        jumps = np.sort(scan.times)[steps::steps].tolist()
    else:
        jumps = find_jumps(band) if band and steps == "auto" else []
    starts = Pacing.of(scan.geometry, scan.times, jumps).starts.tolist()
    if not (jumps := [time for time in jumps if time in starts]):
        return found, starts
    when = ", ".join(f"{time:.6g}" for time in jumps[:_LISTED]) + ", ..." * (len(jumps) > _LISTED)
    sentence = (
        f"The sample jumps at t = {when}, as between load steps. A local basis does not blend across that"
    )
    findings = [f"{sentence} (--steps off)."] * (steps == "auto")
    return replace(found, jumps=jumps, findings=found.findings + findings), starts


def _aligned(
    found: Calibration, band: Band, options: Options, modes: Floats | None
) -> tuple[float, float, Placement]:
    """The stage's excess speed, the one that is only suspected, and the shifts."""
    stated, may_shift = band.scan.geometry, isinstance(options.shifts, str) and options.shifts == "auto"
    orbit = orbit_of(stated) if options.speed != "off" else None

    def speeds_with(shifts: Doubles | None) -> tuple[float, float]:
        geometry = Calibration(shifts=shifts).geometry(stated)
        return excess_speed(band.windows(geometry), orbit.pivot) if orbit else (0.0, 0.0)

    def placement_at(speed: float) -> Placement:
        return place_views(band, replace(found, speed=speed).geometry(stated), modes, may_shift)

    speed, suspected = speeds_with(found.shifts)
    placement = placement_at(first := speed)
    if not speed and placement.sizes:  # jitter can hide it
        speed, suspected = speeds_with(placement.shifts)
    if options.speed == "on":
        speed, suspected = speed or suspected, 0.0
    return speed, suspected, placement if speed == first else placement_at(speed)


def _pace(excess: float) -> str:
    return f"turns {abs(excess):.3%} {'faster' if excess > 0 else 'more slowly'} than its angles say"


def _suspicion(excess: float) -> str:
    return (
        f"The sample flows, and its rim turns as a whole. If the rim is held, the stage {_pace(excess)}, and "
        "the frames turn slowly: give --speed on. If the rim slips, give --speed off."
    )


def _placed(
    found: Calibration, band: Band, options: Options, prepared: Projections | None, store: Store
) -> Calibration:
    findings, modes = list(found.findings), None
    if (
        options.flicker == "auto"
        and prepared
        and prepared.flats
        and not {"tilt", "phase"} & set(prepared.steps)
    ):
        modes = flicker_modes(prepared.flats, "drift" in prepared.steps)
    in_band = None if modes is None else band.binned(modes[:, band.rows.start : band.rows.stop])
    speed, suspected, placement = _aligned(found, band, options, in_band)
    if speed:
        findings.append(
            f"The stage {_pace(speed)}, and they are corrected (--speed off if the sample itself turns)."
        )
    if suspected:
        findings.append(_suspicion(suspected))
    if placement.sizes:
        flaws = ", and ".join(_KINDS[kind].format(size) for kind, size in placement.sizes.items())
        findings.append(f"The views are aligned, as {flaws} (--shifts off).")
        found = replace(found, shifts=placement.shifts)
    if modes is not None:
        size = np.sqrt(np.mean(placement.flicker**2, axis=0) @ np.mean(modes**2, axis=(1, 2)))
        findings.append(
            f"The beam's profile flickers by {size:.1%} rms in {len(modes)} modes, which are taken out (--flicker off)."
        )
        found = replace(found, flicker=placement.flicker, modes=stored_modes(store, modes))
    return replace(found, speed=speed, suspected_speed=suspected, findings=findings)


def calibrate(
    scan: Scan,
    options: Options,
    peak: float,
    store: Store,
    memory: int,
    runner: Runner,
    windows: int | None = None,
) -> Calibration:
    """From a sample of the scan, within ``memory`` bytes. A quick look takes only so many ``windows`` of time."""
    found, shape = Calibration(), scan.geometry.projection_shape
    prepared, is_real = (
        scan.projections if isinstance(scan.projections, Projections) else None,
        parts_of(scan.projections) == 1,
    )
    if is_real and scan.weights is None:
        found = _screened(scan, peak)
    screened = found.applied(scan)
    if (shifts := given_shifts(options.shifts, shape)) is not None:
        sentence = (
            f"The views are moved back by the given shifts, of up to {np.abs(shifts).max():.2f} pixels."
        )
        found = replace(found, shifts=shifts, findings=[sentence])
    band = Band.of(screened, memory, runner) if is_real else None
    band = band and replace(band, parts=band.parts[:windows])
    found, starts = _stepped(found, scan, band, options.steps)
    if band:
        found = _placed(found, replace(band, starts=starts), options, prepared, store)
    findings, spectrum = (
        list(found.findings),
        _spectrum(screened, prepared, found) if is_real and options.blur != "off" else None,
    )
    if spectrum:
        findings.append(
            f"The noise of neighbouring pixels correlates by {spectrum.correlation:.2f}, as from a blur of "
            f"{spectrum.width:.2f} pixels. Both are taken out (--blur off)."
        )
    focal = 0.0 if isinstance(options.blur, str) else options.blur
    findings += [f"A further blur of {focal:g} pixels is modelled, as given."] * bool(focal)
    return replace(found, spectrum=spectrum, focal_blur=focal, findings=findings)


def flaws_left(
    scan: Scan, calibration: Calibration, options: Options, memory: int, runner: Runner
) -> list[str]:
    """What loading could not mend, what is only suspected, and what a quick look finds where a correction is off."""
    doubts = list(scan.projections.doubts) if isinstance(scan.projections, Projections) else []
    if calibration.suspected_speed:
        doubts.append(_suspicion(calibration.suspected_speed))
    if off := [
        name for name in _SWITCHES if isinstance(value := getattr(options, name), str) and value == "off"
    ]:
        looking = replace(options, **dict.fromkeys(off, "auto"))  # type: ignore[arg-type]
        found = calibrate(scan, looking, -np.inf, MemoryStore(), memory, runner, windows=1)
        shifts, flicker = found.shifts is not None, found.modes is not None
        present = dict(
            zip(_SWITCHES, (shifts, found.speed, found.spectrum, flicker, found.jumps), strict=True)
        )
        doubts += [f"{_SWITCHES[name]}: leave out --{name} off." for name in off if present[name]]
    return doubts
