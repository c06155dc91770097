"""What the constants of redpsm3d/constants.py are worth.

    python benchmarks/constants.py GROUP.NAME=VALUE ... [--scenes SCENE ...]
    python benchmarks/constants.py --gates [GROUP.NAME ...]

The first form scores other values beside the present ones: on the scenes for tuning, and then on those that are held
out. The second switches each gate off in turn, and goes through the scenes where it acts until one loses 0.1 dB.
Jobs run on one thread, and times are the processor's.
"""

import argparse
import ast
import time
from contextlib import contextmanager
from functools import cache

import disc_scenes
import long_scans
import reference
import scenes
from disc_scenes import Drainage
from long_scans import of_discs
from scores import as_scan, psnr

import redpsm3d as rp
from redpsm3d.constants import TUNED

WORTH_KEEPING = 0.1  # dB
SMALL = {
    "small-drainage": lambda: of_discs(Drainage, 128, 75),
    "small-dim": lambda: of_discs(Drainage, 128, 75, photons=500),
    "small-bright": lambda: of_discs(Drainage, 128, 75, photons=40000),
    "small-foam": lambda: of_discs(disc_scenes.foam, 128, 75, 24),
    "small-shear": lambda: of_discs(disc_scenes.shear, 128, 75, 24),
    "fading": lambda: of_discs(disc_scenes.fading, 128, 75, 24),
    "short-fading": lambda: of_discs(disc_scenes.fading, 128, 75, 6),
    "sparse-drainage": lambda: of_discs(Drainage, 128, 23, 32),
    "short-foam": lambda: of_discs(disc_scenes.foam, 128, 75, 6),
    "brief-shear": lambda: of_discs(disc_scenes.shear, 128, 75, 10),
    "unrelated-rows": lambda: disc_scenes.scan([Drainage(64, row) for row in range(8)], 64, 40, 12),
}
"""Quick ones for tuning, which reach the gates that the quality page's scenes do not."""

OPEN, SHUT = (-2.0, -1.0), (98.0, 99.0)  # ramps that are always 1, and always 0
FEW_VIEWS = "crack walnut-64 rat pores walnut-128 shell"
GATES = {
    "resting.fewest_views": (0, "sparse-drainage pores rat"),
    "resting.fewest_frames": (0, "short-fading short-foam"),
    "resting.model_error_penalty": (0, "small-bright crack bright"),
    "resting.lasting_noise": (0, "small-bright crack bright"),
    "resting.above_noise": (OPEN, "small-drainage small-dim sandstone roots"),
    "resting.few_changes": (1e-9, "small-drainage small-dim sandstone roots"),
    "resting.shifted": (SHUT, "small-shear block sliding"),
    "resting.gradual": (SHUT, "fading small-foam roots heart"),
    "resting.unrelated_rows": ((1e9, 1e9), "unrelated-rows"),
    "following.moving_cells": (0, "small-drainage"),
    "following.sudden": (9, "small-drainage spheres"),
    "following.merit": (OPEN, "roots sandstone small-foam small-shear"),
    "following.excess": ((2e9, 1e9), "pores roots heart small-foam"),
    "following.followed": (9, "crack small-shear sandstone block heart"),
    "local.relaxed_power": (1, "crack"),
    "local.light_iterations": (0, "small-drainage"),
    "local.level_sharpness": (0.08, "small-drainage small-bright small-shear heart rat"),
    "low_rank.loudest_noise": (1e9, "low-rank-dim"),
    "low_rank.quick_trust": (0, "low-rank-crack low-rank-walnut-64"),
    "low_rank.damping": (0, "low-rank-rat low-rank-pores low-rank-crack"),
    "low_rank.model_error": (0, "low-rank-crack"),
    "low_rank.dual_memory": (1, "small-drainage low-rank-crack"),
    "low_rank.light": ((0, 0), "low-rank-crack"),
    "trials.worth_it": (1, FEW_VIEWS),
    "trials.sharper_worth_it": (1, FEW_VIEWS),
    "trials.blur_handicap": (0, f"low-rank-crack low-rank-walnut-64 {FEW_VIEWS}"),
    "trials.motion_margin": ((1, 0), "gel crack"),
    "trials.wedge": (0, "low-rank-crack crack shell"),
    "trials.spare_rank": (0, "low-rank-walnut-64 low-rank-crack"),
    "trials.local_worth_it": (1, "small-drainage small-dim small-foam sandstone roots"),
    "reference.too_noisy": (1e9, "drainage+faint sandstone+faint"),
    "reference.restored": (0, "drainage+photons sandstone+photons"),
    "reference.edge": (1e-9, "drainage+photons sandstone+photons roots+photons"),
    "reference.displaced": (1e9, "shear+photons foam+photons"),
}
"""For each: the value that switches it off, and the scenes where it acts."""


@cache
def case(name):
    """A scan, its options, and a function that scores its result. SCENE+KIND is as in reference.py."""
    if name.startswith("low-rank-"):
        scan, _, score = case(name.removeprefix("low-rank-").replace("dim", "small-dim"))
        return scan, {"basis": "dct", "motion": "off"}, score
    if name in scenes.SCENES:
        scene = scenes.SCENES[name]()
        return scene.scan, {}, lambda result: scene.score(result.frame, 16)
    scene, _, kind = name.partition("+")
    made = reference.SCENES[scene].scan() if kind else (long_scans.SCENES | SMALL)[name]()
    options = {"reference": reference.references(reference.SCENES[scene])[kind]()} if kind else {}
    return as_scan(made), options, lambda result: psnr(made, list(map(result.frame, made.scored)))


@contextmanager
def changed(values):
    """The constants are frozen to the product, which reads them as it runs."""
    places = [(getattr(TUNED, name.split(".")[0]), name.split(".")[1], value) for name, value in values]
    before = [(group, name, getattr(group, name)) for group, name, _ in places]
    try:
        for place in places:
            object.__setattr__(*place)
        yield
    finally:
        for place in before:
            object.__setattr__(*place)


@cache
def measured(name, values=()):
    """The score, and the seconds."""
    (scan, options, score), start = case(name), time.process_time()
    with changed(values):
        result = rp.reconstruct(scan, progress=False, workers=1, **options)
    seconds = time.process_time() - start
    return score(result), seconds


def compare(label, name, values):
    (before, usual), (after, seconds) = measured(name), measured(name, values)
    print(f"| {label} | {name} | {before:.2f} | {after - before:+.2f} | {seconds / usual:.2f} |", flush=True)
    return after - before


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("values", nargs="*", metavar="GROUP.NAME=VALUE")
    parser.add_argument("--scenes", nargs="+")
    parser.add_argument("--gates", nargs="*")
    arguments = parser.parse_args()
    if not arguments.values and arguments.gates is None:
        parser.error("give a value to try, or --gates")
    measured("short-foam")  # which loads the kernels
    print("| | Scene | dB now | Change | Time, times |\n" + "|---" * 5 + "|")
    for gate in [] if arguments.gates is None else arguments.gates or GATES:
        off, names = GATES[gate]
        for name in scenes.available(names.split()):
            if compare(f"{gate} off", name, ((gate, off),)) <= -WORTH_KEEPING:
                break
    values = tuple(
        (name, ast.literal_eval(value)) for name, value in (text.split("=") for text in arguments.values)
    )
    held_out = long_scans.HELD_OUT | scenes.HELD_OUT
    names = arguments.scenes or [*long_scans.FOR_TUNING, *scenes.FOR_TUNING, *held_out]
    for name in scenes.available(names) if values else ():
        compare("held out" if name in held_out else "for tuning", name, values)


if __name__ == "__main__":
    main()
