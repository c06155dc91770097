"""How well measured scans predict views that were held out, with the instrument's corrections and without.

    python benchmarks/measured.py [SCAN ...] [--pictures FOLDER]

Each scan of ../shared/data is reconstructed as one volume, from all but every eighth view. The error is the rms over
those views' valid rays, as a share of their own rms. It includes their noise. Their shifts were found from all views.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy.fft
import tifffile
from flaws import SWITCHED_OFF
from PIL import Image
from preparation import write
from scenes import fetch
from scipy import io

import redpsm3d as rp


def lab_cone(folder, **options):
    counts = tifffile.imread(fetch("lab_cone/projections.tif"))
    path = write(folder / "cone.h5", counts, np.arange(180) * 2.0, np.percentile(counts, 90))
    return rp.load_scan(path, pixel_size=127 / 343, source_to_axis=308.7, source_to_detector=457.7, **options)


def neutron(folder, **options):
    counts = tifffile.imread(fetch("neutron/sinogram_360_neutron_image.tif"))[:, None]
    path = write(folder / "neutron.h5", counts, np.linspace(0, 360, len(counts)), 47000)
    return rp.load_scan(path, pixel_size=1.0, **options)


def tooth(folder, **options):
    return rp.load_scan(fetch("tooth/tooth.h5"), pixel_size=1.0, **options)


def dendrite(folder, **options):
    found = io.loadmat(fetch("dendrite/RealDataDend.mat"))
    counts = np.float32(1e4 * np.exp(-found["sinoRD"].T[:, None] / 2000))
    path = write(folder / "dendrite.h5", counts, np.rad2deg(found["anglesRad"].ravel()), 1e4)
    return rp.load_scan(path, pixel_size=1.0, **options)


SCANS = {scan.__name__: scan for scan in (lab_cone, neutron, tooth, dendrite)}


def predicted(scan, held_out, **options):
    """The views as the instrument would have measured them, the volume, and the findings."""
    static = {"rank": 1, "motion": "off", "progress": False}
    found = rp.reconstruct(scan, **static, **options, iterations=1, denoiser="tv", strength=1)._calibration
    corrected = found.applied(scan)
    weights = ~held_out[:, None, None] * (1.0 if corrected.weights is None else corrected.weights[:, :])
    training = rp.Scan(corrected.projections[:, :], corrected.geometry, weights=weights)
    volume = rp.reconstruct(training, **static, **SWITCHED_OFF).frame(0)
    views = rp.project(volume, corrected.geometry[np.flatnonzero(held_out)])
    if found.spectrum:
        down, across = (np.arange(size) / (2 * size) for size in views.shape[1:])
        colour = found.spectrum.at(down[:, None], across) ** 0.5
        views = scipy.fft.idctn(scipy.fft.dctn(views, axes=(1, 2)) * colour, axes=(1, 2))
    return views, volume, found.findings


def row(name, folder, pictures):
    scan, plain = SCANS[name](folder), SCANS[name](folder, bad_rays="off")
    held_out = np.arange(len(scan.geometry)) % 8 == 4
    weights = np.broadcast_to(1 if scan.weights is None else scan.weights[:, :], scan.projections.shape)
    errors, slices = [], []
    for each, options in ((plain, SWITCHED_OFF), (scan, {})):
        views, volume, findings = predicted(each, held_out, **options)
        measured, valid = each.projections[:, :][held_out], weights[held_out] > 0
        errors.append(np.linalg.norm((views - measured)[valid]) / np.linalg.norm(measured[valid]))
        slices.append(volume[len(volume) // 2])
    if pictures:
        side = min(map(len, slices))
        both = np.hstack([picture[:side] for picture in slices])
        Image.fromarray(np.uint8(255 * (both / np.quantile(both, 0.995)).clip(0, 1))).save(
            pictures / f"{name}.png"
        )
    return f"| {name} | {errors[0]:.2%} | {errors[1]:.2%} | {' '.join(findings)} |"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scans", nargs="*", default=list(SCANS), metavar="SCAN", help=", ".join(SCANS))
    parser.add_argument(
        "--pictures", type=Path, help="a folder for a slice of each, without and with corrections"
    )
    arguments = parser.parse_args()
    print("| Scan | Corrections off | Defaults | Found |\n" + "|---" * 4 + "|")
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=rp.InputWarning),
    ):
        for name in arguments.scans:
            print(row(name, Path(folder), arguments.pictures), flush=True)


if __name__ == "__main__":
    main()
