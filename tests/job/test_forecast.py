"""What is cheaper than the whole job: its forecast, and a draft."""

import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from long_scan import drainage, truth
from small import ball, frames, psnr

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.job import forecast
from redpsm3d.options import Options, format_size
from redpsm3d.runtime.progress import Reporter


def test_the_plan_comes_before_any_view_is_read(monkeypatch):
    monkeypatch.setattr(forecast, "glance", lambda *_: 1 / 0)
    stages = forecast.forecasts(drainage()[0], Options(basis="local"), None, Reporter(False))
    assert next(stages)["Model"].startswith("local, rank 16")
    with pytest.raises(ZeroDivisionError):
        next(stages)


def test_on_a_small_disk_the_plan_is_printed_with_an_offer_that_fits(tmp_path, monkeypatch, capsys):
    scan, path = drainage(rows=16)[0], str(tmp_path / "s.npz")
    np.savez(path, projections=scan.projections, angles=scan.geometry.angles)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1_200_000))
    command = ["reconstruct", path, str(tmp_path / "r"), "--basis", "local", "--effort", "draft"]
    assert main([*command, "--dry-run"]) == 2
    printed, said = capsys.readouterr()
    disk = printed.partition("Disk        at most ")[2].partition("\n")[0]
    assert "Time" in printed and f"needs {disk} of disk" in said and format_size(1_200_000) in said
    binning, rows = re.search(r"--bin (\d+) or --rows with (\d+) at a time", said).groups()
    assert not (tmp_path / "r").exists()
    assert not main([*command, "--bin", binning, "--dry-run"]) and not main(
        [*command, "--rows", f":{rows}", "--dry-run"]
    )


def test_a_draft_of_a_long_scan_is_far_better_than_fbp_in_under_half_the_iterations(tmp_path):
    scan, fill = drainage()
    draft, full = (rp.reconstruct(scan, effort=e, basis="local", progress=False) for e in ("draft", "full"))
    wanted = truth(fill, 9.5)
    assert psnr(draft.frame(9.5), wanted) > psnr(rp.windowed_fbp(scan, 9.5, window=52), wanted) + 5
    assert len(draft.history) < len(full.history) / 2 and not draft.settings["follows_motion"]


def test_a_draft_is_resumed_as_one_and_never_taken_for_the_full_job(tmp_path):
    scan, path = ball()[0], tmp_path / "r"
    options = {"effort": "draft", "rank": 3, "motion": "off", "progress": False}
    whole = rp.reconstruct(scan, **options)
    rp.reconstruct(scan, path, iterations=3, **options)
    np.testing.assert_array_equal(frames(rp.reconstruct(scan, path, **options)), frames(whole))
    assert len(whole.history) == 8
    with pytest.raises(rp.InputError, match="effort was draft and is now full"):
        rp.reconstruct(scan, path, **options | {"effort": "full"})
