import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.cli.simulate import make_geometry
from redpsm3d.scans.phantoms import porous_ball
from redpsm3d.scans.recording import FILL

TUTORIAL = Path(__file__).resolve().parents[2] / "docs" / "tutorial.md"


def true_porosity(geometry, edge, phases):
    """Of the middle cube with this ``edge`` in voxels."""
    ball, points = porous_ball(geometry, fill=FILL), ((np.indices((60,) * 3).T + 0.5) / 60 - 0.5) * edge * 0.1
    found = []
    for phase in phases:
        centres, radii = (np.tensordot([1 - phase, phase], ends, 1) for ends in (ball.centres, ball.radii))
        inside = np.linalg.norm(points[..., None, :] - centres, axis=-1) < radii
        found.append(inside[..., ball.attenuation < 0].any(axis=-1).mean())
    return np.array(found)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*have no beam")
def test_the_tutorial_leads_to_the_true_curves(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", TUTORIAL.read_text("utf-8"), re.M | re.S):
        if language == "toml":
            Path("lab.toml").write_text(text)
        elif language == "python":
            exec(text, names)
        else:
            for line in text.splitlines():
                assert main(shlex.split(line)[1:]) == 0, line

    for table, geometry, edge in (
        ("pores.csv", make_geometry(48, 600, "parallel", "sequential", 5), 22),
        ("lab.csv", make_geometry(40, 480, "cone", "sequential", 4), 18),
    ):
        curves = np.genfromtxt(table, delimiter=",", names=True)
        truth = true_porosity(geometry, edge, curves["time"] / (len(geometry) - 1))
        assert (np.abs(curves["fraction_0"] - truth) < np.minimum(curves["fraction_0_error"], 0.01)).all()
    assert all(
        rp.open_result(name).verdict.startswith("Favourable") for name in ("beamline.zarr", "lab.zarr")
    )
    assert rp.open_result("next.zarr").geometry.volume_shape == (8, 40, 40)
    assert names["middle"].shape == names["error"].shape == (48, 48)
