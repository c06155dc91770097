"""The README's picture: a long scan and the measured gel, each beside FBP. Needs ../shared.

python benchmarks/picture.py docs/images/long-scan.png
"""

import sys

import numpy as np
import scenes
from long_scans import SCENES
from matplotlib.figure import Figure
from scores import as_scan

import redpsm3d as rp

made = SCENES["drainage"]()
scan = as_scan(made)
result, view = rp.reconstruct(scan, progress=False), made.scored[4]
views, row = np.arange(75, len(made.angles) - 75, 25), 150
methods = {
    "FBP of each half turn": lambda at: rp.windowed_fbp(scan, at, window=made.per_half_turn)[0],
    "redpsm3d": lambda at: result.frame(at)[0],
    "Truth": lambda at: made.truth(at)[0],
}
gel = scenes.gel().scan
gels = {
    "Measured gel, 8 views a frame: FBP": rp.windowed_fbp(gel, 12, window=32)[0],
    "redpsm3d": rp.reconstruct(gel, progress=False).frame(12)[0],
}

figure = Figure(figsize=(12, 6.3), layout="constrained")
axes = figure.subplots(2, 4)
for (title, frame), (above, below) in zip(methods.items(), axes.T, strict=False):
    grey = {"cmap": "gray", "vmin": -0.1 * made.scale, "vmax": 1.25 * made.scale}
    above.imshow(frame(view), **grey)
    above.axhline(row, color="orange", linewidth=0.6)
    above.set_title(title)
    below.imshow([frame(at)[row] for at in views], aspect="auto", **grey)
    below.set(box_aspect=1, title="The marked row, over 40 half turns ↓")
for (title, image), panel in zip(gels.items(), axes[:, 3], strict=True):
    panel.imshow(image[25:-25, 25:-25], cmap="gray", vmin=0.025, vmax=0.07)
    panel.set_title(title)
for panel in axes.flat:
    panel.set(xticks=[], yticks=[])
    panel.title.set_fontsize(11)
figure.savefig(sys.argv[1], dpi=90)
