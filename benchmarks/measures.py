"""Curves, the time of each change, displacement, strain and the size of exports, against the truth. Needs ../shared.

    python benchmarks/measures.py [PART ...] [--keep FOLDER] [--pictures FOLDER]

With --keep, scans and results are stored there and used again. Results are at the defaults, but where a basis is named.
"""

import argparse
import importlib.util
import itertools
import tempfile
import time
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import disc_scenes
import numpy as np
import peers
import textured
from disc_scenes import sliding
from matplotlib.figure import Figure
from scenes import fetch
from scipy import ndimage
from scores import as_scan
from skimage.registration import optical_flow_ilk, optical_flow_tvl1

import redpsm3d as rp
from redpsm3d.geometry.geometry import regrid_volume
from redpsm3d.model.motion.strain import green_lagrange

OPTIONS = SimpleNamespace(keep=None, pictures=None)


def stored(name, make, **options):
    """The scan that ``make`` returns, and its result."""
    path = OPTIONS.keep / f"{name}-scan.zarr"
    if not path.exists():
        make().save(path)
    scan, out = rp.load_scan(path), OPTIONS.keep / f"{name}.zarr"
    scan = rp.Scan(scan.projections[:], scan.geometry, scan.times)
    if out.exists() and (result := rp.open_result(out)).finished:
        return scan, result
    return scan, rp.reconstruct(scan, out, progress=False, **options)


def discs(name, scene, photons=4000, **options):
    return stored(name, lambda: as_scan(disc_scenes.scan([scene], 256, 150, 40, photons)), **options)


def timed(function, *arguments, **options):
    """The answer, and the CPU seconds that it took."""
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def draw(name, panels):
    """Each panel is an image and its limits."""
    if OPTIONS.pictures:
        figure = Figure((4.6 * len(panels), 4), layout="constrained")
        for axes, (title, (image, limits)) in zip(
            figure.subplots(1, len(panels)), panels.items(), strict=True
        ):
            figure.colorbar(axes.imshow(image, clim=limits, interpolation="none"))
            axes.set_title(title)
        figure.savefig(OPTIONS.pictures / f"{name}.png")


def table(*columns):
    print(f"\n| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def half_way(truth, views):
    """When each voxel is first half way from its first value to its last, that change, and its whole range."""
    first, last = truth(0), truth(views - 1)
    when, low, high, step = np.full(first.shape, np.nan), first, first, max(views // 1000, 1)
    for view in range(step, views, step):
        now = truth(view)
        when[np.isnan(when) & (np.abs(now - first) > np.abs(last - first) / 2)] = view - step / 2
        low, high = np.minimum(low, now), np.maximum(high, now)
    return when, np.abs(last - first), high - low


@cache
def drainage_truth():
    """As ``half_way``, but exact."""
    scene, (y, x) = disc_scenes.Drainage(256), np.indices((256, 256)) - 127.5
    change = np.abs(disc_scenes.draw(scene(1), 256) - disc_scenes.draw(scene(0), 256))
    when = np.full(change.shape, np.nan)
    for (a, b, radius), phase in zip(scene.pores, scene.when, strict=True):
        when[np.hypot(x - a, y - b) < radius + 0.5] = phase * 5999
    return when[None], change[None], change[None]


def drainage(name, photons=4000, **options):
    return *discs(name, disc_scenes.Drainage(256), photons, **options), 150, drainage_truth()


def of_texture(name, scene):
    def truth(view):
        return scene(view / 2999).reshape(1, 128, 2, 128, 2).mean((2, 4))

    return *stored(name, lambda: as_scan(textured.scan(scene))), 75, half_way(truth, 3000)


def spheres():
    made = textured.spheres()
    truth = half_way(lambda view: made.truth(view) / made.scale, len(made.views))
    return *stored("spheres", lambda: rp.Scan(made.views, made.geometry)), 50, truth


CHANGING = {
    "Drainage": lambda: drainage("drainage"),
    "A quarter of the photons": lambda: drainage("dim", 1000),
    "A global basis": lambda: drainage("global", basis="dct", rank=10, motion="off", strength=1),
    "Spheres in a cone beam": spheres,
    "A crack in sandstone": lambda: of_texture("crack", textured.sandstone()),
    "Roots": lambda: of_texture("roots", textured.roots()),
}


def change_times():
    """A voxel has changed if by over 0.3 of the solid's density, and is unchanged if always within 0.01."""
    table(
        "Scene", "From", "Median error", "90th percentile", "Changed, found", "Unchanged, marked", "Seconds"
    )
    for name, make in CHANGING.items():
        scan, result, per_half_turn, (when, change, swing) = make()
        matter = ndimage.binary_fill_holes(
            result.frame(0) > 0.3 * np.percentile(result.frame(0), 95), axes=(1, 2)
        )
        changed, unchanged, middle = change > 0.3, (swing < 0.01) & matter, len(when) // 2
        panels = {"truth": (np.where(changed, when, np.nan)[middle], (0, len(scan.times)))}
        for source, given in (("frames", False), ("projections", scan)):
            found, seconds = timed(result.change_time, scan=given)
            errors, marked = np.where(changed, found - when, np.nan) / per_half_turn, ~np.isnan(found)
            scores = [f"{error:.3f}" for error in np.nanpercentile(np.abs(errors), (50, 90))]
            row(
                name,
                source,
                *scores,
                f"{marked[changed].mean():.1%}",
                f"{marked[unchanged].mean():.2%}",
                f"{seconds:.1f}",
            )
            panels |= {
                "found": (found[middle], (0, len(scan.times))),
                f"error, {source}": (errors[middle], (-0.3, 0.3)),
            }
        draw(name, panels)


def rms(vectors):
    return float(np.sqrt(np.mean(np.sum(np.square(vectors), axis=0))))


def followed_discs(name, scene):
    """The rms error at the centres of the discs: over nine times, and at the last."""
    result, start = discs(name, scene)[1], scene(0)[1:, 1::-1].T
    views = np.linspace(0, 5999, 10)[1:]
    fields, seconds = timed(lambda: [result.displacement(view)[1:, 0] for view in views])
    found = [[ndimage.map_coordinates(part, start + 127.5, order=1) for part in field] for field in fields]
    true = np.array([scene(view / 5999)[1:, 1::-1].T - start for view in views])
    errors = np.subtract(found, true).swapaxes(0, 1)
    strain = result.strain(5999)[:, 0]
    draw(
        name,
        {"last": (result.frame(5999)[0], None), "x": (fields[-1][1], None), "xx": (strain[2], (-0.4, 0.4))},
    )
    return rms(true[-1]), rms(errors), rms(errors[:, -1]), seconds


def displacements():
    table("Scene", "Travel", "Error", "Error at the end", "Seconds")
    for scene in (disc_scenes.shear, sliding, disc_scenes.foam, disc_scenes.Drainage):
        *sizes, seconds = followed_discs(name := scene.__name__.lower(), scene(256))
        row(name, *(f"{size:.2f}" for size in sizes), f"{seconds:.1f}")


def pressed(place, phase):
    """The displacement of a rock that is pressed by 5% and slips 6 voxels along a band. Places are from its centre."""
    across, along = np.array([0.6, 0, -0.8]), np.array([0.8, 0, 0.6])
    slip = 3 * max(2 * phase - 1, 0) * np.tanh(np.tensordot(across, place, 1) / 5)
    return np.multiply.outer(along, slip) + (place.T * phase * np.array([-0.05, 0.015, 0.015])).T


def rock_scan(shape, per_half_turn=60, half_turns=16, photons=40000):
    """Of a cylinder of the sandstone, in a cone beam, from a grid 1.5 times as fine. It moves on every fourth view."""
    import tifffile

    rock = (tifffile.imread(fetch("sandstone/intact_bin3.tif")).astype(np.float32) - 20).clip(0) / 95
    count, fine = per_half_turn * half_turns, tuple(n * 3 // 2 for n in shape)
    geometry = rp.Geometry.cone(
        np.arange(count) * np.pi / per_half_turn, shape[:2], 2.0, source_to_axis=384, source_to_detector=768
    )
    here = (np.indices(fine, np.float32).T - (np.array(fine) - 1) / 2).T / 1.5
    origin, lines = here, []
    for first in range(0, count, 4):
        for _ in range(3):
            origin = here - pressed(origin, (first + 1.5) / (count - 1))
        inside = (0.42 * shape[1] - np.hypot(*origin[1:])).clip(0, 1) * (
            0.4 * shape[0] - abs(origin[0])
        ).clip(0, 1)
        volume = inside * ndimage.map_coordinates(rock, (origin.T + np.array(rock.shape) / 2).T, order=1)
        lines.append(rp.project(volume, regrid_volume(geometry[first : first + 4], fine, 1 / 1.5), workers=1))
    counts = np.random.default_rng(0).poisson(photons * np.exp(-1.6 / shape[1] * np.concatenate(lines)))
    return rp.Scan(-np.log(counts.clip(1) / photons).astype("f4"), geometry)


def strain_of(moved):
    return green_lagrange(np.array([np.gradient(part) for part in moved]), (1, 1, 1))


def sandstone(shape=(48, 64, 64)):
    """Between the middles of the first and the last turn, as FDK needs a turn. Its peers are tuned with the truth."""
    scan, result = stored("rock", lambda: rock_scan(shape), basis="local")
    place, views = (np.indices(shape).T - (np.array(shape) - 1) / 2).T, (60, len(scan.times) - 61)
    inside = (np.hypot(*place[1:]) < 0.42 * shape[1] - 4) & (abs(place[0]) < 0.4 * shape[0] - 4)
    early, late = (pressed(place, view / (len(scan.times) - 1)) for view in views)

    def errors(moved, strain):
        """``moved`` is since the early view, and ``strain`` since the start, for the voxels of the first frame."""
        return rms((moved - (late - early))[:, inside]), rms((strain - strain_of(late))[:, inside]) / 6**0.5

    ours, seconds = timed(lambda: result.displacement(views[1]) - result.displacement(views[0]))
    frames, tried = [rp.windowed_fbp(scan, view, window=120) * shape[1] / 1.6 for view in views], {}
    for blur in (0, 0.8):
        pair = [ndimage.gaussian_filter(frame, blur) for frame in frames]
        flows = {f"iLK {radius}": optical_flow_ilk(*pair, radius=radius) for radius in (4, 8)}
        flows |= {f"TV-L1 {pull}": optical_flow_tvl1(*pair, attachment=pull) for pull in (30, 150)}
        if importlib.util.find_spec("spam"):
            flows |= {f"spam {half}": peers.spam_flow(*pair, half) for half in (5, 8)}
        for (name, flow), smoothing in itertools.product(flows.items(), (0, 2, 4)):
            flow = ndimage.gaussian_filter(flow, smoothing, axes=(1, 2, 3), mode="nearest")
            flow = np.array(
                [ndimage.map_coordinates(f, np.indices(shape) + early, order=1, mode="nearest") for f in flow]
            )
            tried[f"{name}, blur {blur}, smoothed by {smoothing}"] = errors(flow, strain_of(flow + early))
    table("Method", "Displacement error", "Strain error")
    row("No motion at all", *(f"{error:.3f}" for error in errors(0 * late, 0)))
    families = [[name for name in tried if name.startswith("spam") == is_spam] for is_spam in (False, True)]
    bests = (min(names, key=lambda name: tried[name][at]) for names in families if names for at in (0, 1))
    for best in dict.fromkeys(bests):
        row(f"FDK and {best}", *(f"{error:.3f}" for error in tried[best]))
    row(f"redpsm3d, {seconds:.1f} s", *(f"{error:.3f}" for error in errors(ours, result.strain(views[1]))))
    shears = {"true zz": strain_of(late)[0], "zz": result.strain(views[1])[0]}
    panels = {name: (np.where(inside, values, np.nan)[:, 32], (-0.1, 0.3)) for name, values in shears.items()}
    draw("rock", {"frame": (result.frame(views[1])[:, 32], (0.015, 0.035)), **panels})


def curves():
    """The share of the voxels that are over half empty, within the sample."""
    table("Scene", "True fraction", "Error over it: median, worst", "Within the bars", "Half a bar over it")
    mask = np.hypot(*np.indices((256, 256)) - 127.5) < 0.35 * 256
    for name, scene, photons, phases in (
        ("drainage", disc_scenes.Drainage(256), 4000, 3),
        ("dim", disc_scenes.Drainage(256), 1000, 3),
        ("foam", disc_scenes.foam(256), 4000, 2),
    ):
        found = rp.measure(discs(name, scene, photons)[1], mask=mask, phases=phases, progress=False)
        truth = np.array(
            [np.mean(disc_scenes.draw(scene(at / 5999), 256)[mask] < 0.5) for at in found["time"]]
        )
        error, bar = np.abs(found["fraction_0"] - truth) / truth, found["fraction_0_error"] / truth
        ends, errors = f"{truth[0]:.3f} to {truth[-1]:.3f}", f"{np.median(error):.1%}, {error.max():.1%}"
        row(name, ends, errors, f"{np.mean(error <= bar):.0%}", f"{np.median(bar):.0%}")


def export_sizes():
    result = drainage("drainage")[1]
    table("Options", "MB")
    for options in (
        {"frames": "resolved"},
        {"frames": "resolved", "compress": True},
        {"frames": "resolved", "compress": True, "dtype": "uint16"},
        {"frames": "resolved", "compress": True, "dtype": "uint8"},
    ):
        with tempfile.TemporaryDirectory() as folder:
            path = rp.export(result, Path(folder) / "a.ome.zarr", progress=False, **options)
            row(
                options, f"{sum(file.stat().st_size for file in path.rglob('*') if file.is_file()) / 1e6:.1f}"
            )


PARTS = {
    "curves": curves,
    "change": change_times,
    "displacement": displacements,
    "sandstone": sandstone,
    "exports": export_sizes,
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(PARTS), metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--keep", type=Path, help="a folder for the scans and results")
    parser.add_argument("--pictures", type=Path, help="a folder for a picture of each scene")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        OPTIONS.keep, OPTIONS.pictures = arguments.keep or Path(folder), arguments.pictures
        for part in arguments.parts:
            PARTS[part]()


if __name__ == "__main__":
    main()
