"""A whole job on a moving cone-beam object, beside mbirjax's 4D reconstruction (MACE4D) at its defaults.

    python benchmarks/whole_job.py [--size 64] [--iterations 10]

Both are scored at the middle times of MACE4D's frames. Its axes are matched to ours by the best of the
possible flips. Times include compilation and everything else that a user would wait for, imports aside.
"""

import argparse
import itertools
import time

import numpy as np
import peers

import redpsm3d as rp
from redpsm3d.phantoms import porous_ball, simulate

VIEWS, TURNS = 288, 4


def psnr(found, truth):
    return 10 * np.log10(np.ptp(truth) ** 2 / np.mean((found - truth) ** 2))


def main():
    import mbirjax

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--iterations", type=int, default=10, help="of MACE4D")
    arguments = parser.parse_args()
    size, to_axis = arguments.size, peers.DISTANCE * arguments.size
    angles = rp.sequential_angles(VIEWS, 2 * np.pi * TURNS)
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
    mace.set_params(verbose=0)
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

    def ours(label, **options):
        start = time.perf_counter()
        result = rp.reconstruct(scan, progress=False, **options)
        seconds, score = time.perf_counter() - start, psnr(np.array([result.frame(t) for t in times]), truth)
        print(
            f"| redpsm3d, {label} | {score:.1f} | {seconds:.0f} | {their_seconds / seconds:.1f} |", flush=True
        )
        return score

    ours("defaults")
    for iterations in (2, 4, 8, 16):
        if (
            ours(
                f"rank 4 given, no motion, {iterations} iterations",
                rank=4,
                strength=1,
                detector_sharpness=0.06,
                motion="off",
                iterations=iterations,
            )
            >= target
        ):
            break


if __name__ == "__main__":
    main()
