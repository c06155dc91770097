"""The paper's walnut table and side studies, without the motion field. Needs the public data in ../shared/data.

    python benchmarks/paper.py [table] [studies] [mri]

The truth is fitted to the authors' data, not their own file. Every figure of ours is the last iterate.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scenes
import scipy.fft

import redpsm3d as rp

PUBLISHED = {  # PSNR, SSIM, MAE × 1000 and HFEN at 32 to 256 views: Iskender, Klasky and Bresler, IEEE TCI 2024
    "PSM-TV-S": [
        (21.1, 0.678, 2.9, 1.04),
        (24.0, 0.879, 1.9, 0.94),
        (26.8, 0.912, 1.4, 0.78),
        (30.1, 0.934, 1.0, 0.63),
    ],
    "PSM-TV-ST": [
        (21.3, 0.731, 2.6, 0.99),
        (24.6, 0.897, 1.7, 0.83),
        (27.7, 0.931, 1.2, 0.63),
        (31.4, 0.942, 0.8, 0.45),
    ],
    "TD-DIP": [
        (22.5, 0.882, 2.1, 0.87),
        (25.6, 0.916, 1.5, 0.74),
        (29.0, 0.953, 1.0, 0.50),
        (31.7, 0.966, 0.8, 0.45),
    ],
    "RED-PSM": [
        (22.8, 0.911, 1.5, 0.78),
        (26.4, 0.958, 0.9, 0.57),
        (30.3, 0.979, 0.6, 0.40),
        (34.2, 0.989, 0.4, 0.32),
    ],
}
run = partial(rp.reconstruct, motion="off", basis="dct", progress=False)


def truth_of(scene):
    return np.array([scene.truth(time) for time in scene.scan.times])


def scores(estimate, truth):
    found = rp.compare(estimate, truth, ssim="paper", progress=False)
    return found["psnr"], found["ssim"], found["mae"] * 1000, found["hfen"]


def fine_tuned(truth, folder):
    """The shipped network, trained further on the first and last true frames as stand-ins for static scans."""
    np.save(folder / "static.npy", truth[[0, -1] * 4, 0])
    rp.train([folder / "static.npy"], folder / "walnut.safetensors", steps=1500, progress=False)
    return folder / "walnut.safetensors"


def table():
    cases = {views: scenes.walnut(views) for views in (32, 64, 128, 256)}
    rows = {f"{name}, published": values for name, values in PUBLISHED.items()}
    with tempfile.TemporaryDirectory() as folder:
        denoisers = {"PSM-TV-S": "tv", "PSM-TV-ST": "tv-st"}
        denoisers["RED-PSM, denoiser tuned on the first and last true frames"] = fine_tuned(
            truth_of(cases[256]), Path(folder)
        )
        for scene in cases.values():
            truth, default = truth_of(scene), run(scene.scan)
            same = {name: default.settings[name] for name in ("rank", "strength", "detector_sharpness")}
            rows.setdefault("RED-PSM, ours", []).append(scores(default, truth))
            rows.setdefault("A local basis, ours", []).append(scores(run(scene.scan, basis="local"), truth))
            for name, denoiser in denoisers.items():
                rows.setdefault(f"{name}, ours", []).append(
                    scores(run(scene.scan, denoiser=denoiser, **same), truth)
                )
            basis = np.linalg.svd(truth.reshape(len(truth), -1), full_matrices=False)[0][:, : same["rank"]]
            rows.setdefault("The truth itself, cut to our rank", []).append(
                scores(np.tensordot(basis @ basis.T, truth, 1), truth)
            )
    print("| PSNR / SSIM / MAE × 1000 / HFEN | 32 views | 64 | 128 | 256 |\n|---|---|---|---|---|")
    for name, cells in rows.items():
        print(
            f"| {name} | "
            + " | ".join("{:.1f} / {:.3f} / {:.1f} / {:.2f}".format(*cell) for cell in cells)
            + " |"
        )


def studies():
    scene = scenes.walnut(256)
    truth = truth_of(scene)

    def with_period(period):
        vectors = scene.scan.geometry[np.arange(256) % period]
        return scenes.simulate_walnut(truth, vectors)

    variants = {
        "K = d = 11, 8×8 patches, static start": {},
        "whole images": {"denoiser": "image"},
        "the single RED step": {"prior_step": "single"},
        "the exact RED step": {"prior_step": "exact"},
        "splines": {"basis": "spline"},
        "all frames as nodes, 64 views": {"scan": scenes.walnut(64), "rank": 5, "nodes": "all"},
        "8 nodes, 64 views": {"scan": scenes.walnut(64), "rank": 5},
        **{
            f"{init} start, {n} iterations": {"init": init, "iterations": n}
            for n in (3, 24)
            for init in ("prosep", "random")
        },
        **{
            f"simulated, {n} distinct angles": {"scan": scenes.Scene(with_period(n), scene.truth)}
            for n in (256, 32)
        },
        **{
            f"K = {k}, d = {d}": {"rank": k, "temporal_dim": d}
            for k, d in ((4, 11), (7, 11), (7, 7), (16, 16))
        },
    }
    print("\n| Walnut, 256 views unless stated | PSNR |\n|---|---|")
    for name, options in variants.items():
        case = options.pop("scan", scene)
        result = run(case.scan, **{"rank": 11, "strength": 1, "detector_sharpness": 0} | options)
        print(f"| {name} | {case.score(result.frame):.1f} |", flush=True)


def mri():
    """The rat's heartbeat, with a smooth phase, in 64 frames of 4 golden-angle spokes from a zero-padded FFT."""
    from scipy import ndimage

    magnitude, size = scenes.rat_frames(), 192
    y, x = np.ix_(*[np.arange(size) - size // 2] * 2)

    def image(time):
        return magnitude(time)[:, 16:-16, 16:-16] * np.exp(1j * (0.015 * x + 1e-4 * y**2))

    times, angles = np.repeat(np.arange(64) / 64, 4), rp.golden_angles(256)
    spokes, radius = [], (np.arange(2 * size) - size) * 2
    for time in np.unique(times):
        spectrum = scipy.fft.fft2(scipy.fft.ifftshift(np.pad(image(time)[0], 3 * size // 2)))
        points = [np.outer(wave(angles[times == time]), radius) for wave in (np.sin, np.cos)]
        spokes += list(ndimage.map_coordinates(spectrum, points, mode="grid-wrap"))
    scene = scenes.Scene(rp.scan_from_spokes(spokes, angles, times, oversampling=2), image)
    result, mean = (
        rp.reconstruct(scene.scan, progress=False),
        np.mean([image(t) for t in np.unique(times)], axis=0),
    )
    print("\n| Radial MRI, 4 spokes a frame | PSNR of the complex frames |\n|---|---|")
    print(f"| Windowed FBP, 64 spokes | {scene.score(partial(rp.windowed_fbp, scene.scan, window=64)):.1f} |")
    print(f"| The truth's own time average | {scene.score(lambda time: mean):.1f} |")
    print(
        "| Defaults ({basis}, rank {rank}, motion {motion}) |".format(**result.settings),
        f"{scene.score(result.frame):.1f} |",
    )


if __name__ == "__main__":
    parts = {"table": table, "studies": studies, "mri": mri}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(parts))
    for part in parser.parse_args().parts:
        parts[part]()
