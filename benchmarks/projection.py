"""NOT a measurement: the hours that real experiments would take, from the planner's pieces and measured rates.

    python benchmarks/projection.py RESTING MOVING CONE

Each rate is in µs of a core for a voxel-frame, as overnight.py prints it for a job without margins.
Threads are taken to add up without loss, and the trials are left out.
"""

import argparse
import math
from dataclasses import replace

import numpy as np
from overnight import geometry_of

import redpsm3d as rp
from redpsm3d.job.admission import extent_of, routed
from redpsm3d.job.partition import Resources
from redpsm3d.model.pacing import Pacing
from redpsm3d.options import Options
from redpsm3d.tuning.selection import local_settings

BEAMLINE, LAB = ("parallel", 1800, 2016, 130, 300), ("cone", 2000, 2000, 80, 300)
WORKERS, CORES, BYTES = (1, 16, 64, 256), 16, 192 << 30


def cells(experiment, rate):
    geometry, options = geometry_of(*experiment), Options()
    scan = rp.Scan(np.broadcast_to(np.float32(0), geometry.projection_shape), geometry)
    local = local_settings(options, Pacing.of(geometry, scan.times))
    for workers in WORKERS:
        cluster = replace(Resources(BYTES, workers * CORES, CORES, "cluster", False), hosts=workers)
        method, plan = routed(scan, options, local, cluster)
        pieces = method.pieces(extent_of(scan, options))
        hours = rate * 1e-6 * method.rank * math.prod(geometry.volume_shape) * pieces.work / 3600
        rounds = (
            -(-len(pieces) // plan.at_once) / plan.threads if plan.at_once else len(pieces) / workers / CORES
        )
        yield f"{hours / len(pieces) * rounds:.3g}" + ", in the store" * (not plan.at_once)
    yield f"{len(pieces)}, {pieces.work:.2f}"
    yield f"{plan.host.disk_bytes / 2**40:.1f} for {plan.state_bytes / 2**40:.1f}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rates", nargs=3, type=float)
    print(f"| Hours on workers | {' | '.join(map(str, WORKERS))} | Pieces, their work | TiB of disk |")
    cases = {"resting": BEAMLINE, "moving": BEAMLINE, "cone": LAB}
    for (name, experiment), rate in zip(cases.items(), parser.parse_args().rates, strict=True):
        print(f"| {name} | {' | '.join(cells(experiment, rate))} |", flush=True)


if __name__ == "__main__":
    main()
