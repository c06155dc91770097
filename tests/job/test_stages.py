"""Each stage commits what it found, and a resumed job does not find it again."""

from dataclasses import asdict
from unittest.mock import patch

import numpy as np
import pytest
from small import ball, frames, run

import redpsm3d as rp
from redpsm3d.constants import TUNED
from redpsm3d.job import stages, survey
from redpsm3d.storage.results import Record
from redpsm3d.storage.stores import open_store


def stopped_in(stage, path):
    with patch.object(stages, stage, side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        run(ball()[0], path, strength=None)
    return Record.read(open_store(path))


def test_a_job_that_stopped_while_choosing_is_not_surveyed_again(tmp_path):
    record = stopped_in("decide", tmp_path / "r")
    assert record.survey["noise"] == record.calibration["survey"]["noise"] > 0 and record.settings is None
    with patch.object(survey, "row_noise", side_effect=AssertionError("measured again")):
        found = run(ball()[0], tmp_path / "r", strength=None)
    np.testing.assert_array_equal(frames(found), frames(run(ball()[0], strength=None)))


def test_a_job_that_stopped_while_solving_does_not_choose_again(tmp_path):
    record = stopped_in("solve", tmp_path / "r")
    assert record.selection and record.constants["local"]["decay"] == asdict(TUNED)["local"]["decay"]
    with patch.object(stages, "decide", side_effect=AssertionError("chosen again")):
        assert run(ball()[0], tmp_path / "r", strength=None).finished


def test_another_scan_gets_its_own_survey_while_nothing_is_solved(tmp_path):
    record, scan = stopped_in("decide", tmp_path / "r"), ball()[0]
    found = run(rp.Scan(0.3 * scan.projections, scan.geometry, scan.times), tmp_path / "r", strength=None)
    assert found.settings["noise"] == pytest.approx(0.3 * record.survey["noise"], rel=1e-3)
