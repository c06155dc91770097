"""What loading does for a scan: rings, phase retrieval and long series. Needs ../shared, and nabu for "paganin".

python benchmarks/preparation.py [rings paganin series dendrite] [--pictures FOLDER]
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import disc_scenes
import h5py
import numpy as np
from long_scans import SCENES
from PIL import Image
from scenes import fetch
from scipy import io, ndimage
from scores import psnr

import redpsm3d as rp

WIDTHS = (1, 1, 2, 3, 5, 8, 12, 20, 30, 40)


def write(path, counts, degrees, beam):
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts, degrees
        file["exchange/data_white"] = np.full((2, *counts.shape[1:]), beam, counts.dtype)
    return path


def stripes(kind, columns, seed):
    """Ten at random places, of 1.2 to 3% each."""
    random, offsets = np.random.default_rng(seed), np.zeros(columns)
    for width in WIDTHS:
        away = np.abs(np.arange(columns) - random.uniform(0.08, 0.92) * columns) / width
        size = 0.03 * random.choice([-1, 1]) * random.uniform(0.4, 1)
        offsets += size * (away <= 0.5 if kind == "sharp" else 0.5 ** (2 * away) ** 2)
    return offsets


def rings(folder, pictures):
    made = SCENES["drainage"]()

    def score(offsets, **options):
        counts = (made.counts * np.exp(-offsets)).astype("f4")
        scan = rp.load_scan(write(folder / "s.h5", counts, np.rad2deg(made.angles), made.photons), **options)
        result = rp.reconstruct(scan, progress=False)
        spare = (scan.geometry.volume_shape[2] - len(offsets)) // 2
        return psnr(made, [result.frame(t)[0, spare:, spare:][:256, :256] for t in made.scored])

    clean = score(np.zeros(256), rings="off")
    print(f"Clean {clean:.2f} dB, and {score(np.zeros(256)):.2f} with ring removal", flush=True)
    for kind in ("sharp", "smooth"):
        left = clean - score(stripes(kind, 256, 10), rings="off")
        lost = [round(float(clean - score(stripes(kind, 256, seed))), 2) for seed in range(10, 15)]
        print(f"  {kind} rings lose {left:.2f} dB if the first are left, and else {lost}", flush=True)


def paganin(folder, pictures):
    from nabu.preproc.phase import PaganinPhaseRetrieval

    with h5py.File(fetch("tooth/tooth.h5")) as file:
        counts, flat = file["exchange/data"][:, 0], file["exchange/data_white"][:, 0].mean(axis=0)
    frame = (counts / flat).astype("f4")  # a sinogram stands for a frame with detail everywhere
    np.save(folder / "s.npy", -np.log([frame] * 2))
    for ratio, kev, millimetres in ((50, 30, 20), (300, 20, 100), (2000, 20, 200)):
        theirs = PaganinPhaseRetrieval(frame.shape, millimetres / 1e3, kev, ratio, pixel_size=2e-6)
        theirs = -np.log(theirs.apply_filter(frame))
        given = {"paganin": ratio, "energy": kev, "propagation_distance": millimetres, "pixel_size": 0.002}
        ours = rp.load_scan(folder / "s.npy", angles="0:180", center=320, **given).projections[0]
        print(
            f"δ/β {ratio}: at most {np.abs(ours - theirs).max() / theirs.max():.3%} of the peak from nabu's"
        )


def series(folder, pictures):
    made = disc_scenes.scan([disc_scenes.Drainage(256)], 256, 60, 200)
    counts, degrees = made.counts.astype("u2").repeat(32, axis=1), np.rad2deg(made.angles)
    write(folder / "whole.h5", counts, degrees, made.photons)
    for k in range(200):
        write(folder / f"part_{k}.h5", counts[60 * k :][:60], degrees[60 * k :][:60], made.photons)
    scans = []
    for name in ("whole.h5", "part_*.h5"):
        start = time.perf_counter()
        scans.append(rp.load_scan(folder / name))
        seconds = time.perf_counter() - start
        tracemalloc.start()
        rp.load_scan(folder / name)
        print(
            f"{name}: {seconds:.1f} s and {tracemalloc.get_traced_memory()[1] / 2**20:.0f} MiB, {counts.shape}"
        )
        tracemalloc.stop()
    one, many = (scan.projections[:, 7] for scan in scans)
    print(
        f"Equal geometries: {scans[0].geometry == scans[1].geometry}; values differ by {np.abs(one - many).max()}"
    )


def dendrite(folder, pictures):
    data = io.loadmat(fetch("dendrite/RealDataDend.mat"))
    np.savez(folder / "s.npz", projections=data["sinoRD"].T, angles=data["anglesRad"].ravel())
    scans = [rp.load_scan(folder / "s.npz", rings=switch, pad=0) for switch in ("off", "on")]
    frames = np.hstack([rp.reconstruct(scan, progress=False).frame(0)[0] for scan in scans])
    grey = ndimage.gaussian_filter(frames, 0.5) / np.quantile(frames, 0.99) * 220
    Image.fromarray(grey.clip(0, 255).astype("u1")).save(pictures / "dendrite.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["rings", "paganin", "series", "dendrite"])
    parser.add_argument("--pictures", type=Path, default=Path())
    arguments = parser.parse_args()
    for part in arguments.parts:
        with tempfile.TemporaryDirectory() as temporary:
            globals()[part](Path(temporary), arguments.pictures)
