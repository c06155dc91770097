"""A whole job on a moving cone-beam object, beside mbirjax's 4D reconstruction (MACE4D) at its defaults.

    python benchmarks/whole_job.py [--size 64] [--turns 1] [--iterations 10]

Both are scored at the middle times of MACE4D's frames. Its axes are matched to ours by the best of the
possible flips. Times include our choice of settings, and whatever either side has not cached on disk from
an earlier run. Ours runs three times at its defaults, and then with ever more iterations until it has their PSNR.
"""

import argparse
import itertools
import time

import numpy as np
import peers

import redpsm3d as rp
from redpsm3d.scans.phantoms import porous_ball, simulate

VIEWS_A_TURN = 72


def psnr(found, truth):
    return 10 * np.log10(np.ptp(truth) ** 2 / np.mean((found - truth) ** 2))


def main():
    import mbirjax

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--turns", type=int, default=1, help="each costs MACE4D many minutes on a CPU")
    parser.add_argument("--iterations", type=int, default=10, help="of MACE4D")
    arguments = parser.parse_args()
    size, to_axis = arguments.size, peers.DISTANCE * arguments.size
    angles = rp.sequential_angles(VIEWS_A_TURN * arguments.turns, 2 * np.pi * arguments.turns)
    geometry = rp.Geometry.cone(
        angles,
        (size, size),
        peers.MAGNIFICATION,
        source_to_axis=to_axis,
        source_to_detector=peers.MAGNIFICATION * to_axis,
    )
    phantom = porous_ball(geometry)
    lazy = simulate(phantom, geometry, photons=5e4)
    scan = rp.Scan(lazy.projections[:, :], geometry, lazy.times)

    start = time.perf_counter()
    mace = mbirjax.MACE4DModel(peers.mbirjax_model(geometry))
    # Its filter against jitter from turn to turn needs several turns; with one, it removes the object itself
    mace.set_params(verbose=0, dejitter=arguments.turns > 1)
    movie = np.moveaxis(
        np.asarray(mace.recon(scan.projections, max_iterations=arguments.iterations)[0]), 3, 1
    )
    their_seconds = time.perf_counter() - start
    times = [scan.times[views].mean() for views in mace.view_slices]
    truth = np.array([phantom.frame(t, geometry) for t in times])
    turned = (
        m[:, ::a, ::b, ::c]
        for m in (movie, movie.swapaxes(2, 3))
        for a, b, c in itertools.product((1, -1), repeat=3)
    )
    target = max(psnr(candidate, truth) for candidate in turned)
    print(
        f"| | PSNR | Seconds | Times as fast |\n|---|---|---|---|\n| MACE4D | {target:.1f} | {their_seconds:.0f} | 1 |",
        flush=True,
    )

    def ours(**options):
        seconds = []
        for _ in range(3):
            start = time.perf_counter()
            result = rp.reconstruct(scan, progress=False, **options)
            seconds.append(time.perf_counter() - start)
        score, ratios = (
            psnr(np.array([result.frame(t) for t in times]), truth),
            their_seconds / np.array(seconds),
        )
        print(
            f"| redpsm3d, {options or 'defaults'} | {score:.1f} | {np.median(seconds):.1f} "
            f"| {np.median(ratios):.0f} ({ratios.min():.0f} to {ratios.max():.0f}) |",
            flush=True,
        )
        return score

    ours()
    for iterations in (1, 2, 4, 8, 16):
        if ours(iterations=iterations) >= target:
            break


if __name__ == "__main__":
    main()
