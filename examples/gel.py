"""A measured scan: contrast agent spreads through a gel, seen in 8 views a frame.

    python examples/gel.py [path/to/data_72.nxs]

The data are by T. Heikkilä et al. (arXiv:2003.02841), in the CIL team's NeXus form. Each of the 17 frames has 72
views. This keeps 8, different ones in each frame, and tests the movie on the other 64. Without a path they
are downloaded.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from public_data import fetch

import redpsm3d as rp

full = rp.load_scan(sys.argv[1] if sys.argv[1:] else fetch("gel/data_72.nxs"))
data = np.asarray(full.projections)
frame, view = np.divmod(np.arange(len(data)), 72)
used = (view - 4 * frame) % 9 == 0

result = rp.reconstruct(rp.Scan(data[used], full.geometry[used], full.times[used]))

predicted = np.concatenate(
    [rp.project(result.frame(t), full.geometry[full.times == t]) for t in result.times]
)
static = data.reshape(17, 72, 1, -1).mean(axis=0)[
    view
]  # no static volume can do better than each view's mean
ratio = np.linalg.norm((predicted - data)[~used]) / np.linalg.norm((static - data)[~used])
print(f"The unused views are predicted with {ratio:.2f} of the error of the best static answer.")

figure = Figure(figsize=(12, 3), layout="constrained")
for axis, time in zip(figure.subplots(1, 4), result.times[[0, 4, 9, 16]], strict=True):
    axis.imshow(result.frame(time)[0], cmap="gray", vmin=0.03, vmax=0.07)
    axis.set(title=f"time {time:g}", xticks=[], yticks=[])
figure.savefig("gel.png")
print("Wrote gel.png")
