"""What the defaults choose for a scan of many turns."""

import numpy as np
import pytest
from long_scan import SCALE, filling, movie, scan_of, truth
from scipy import ndimage
from small import psnr

import redpsm3d as rp
from redpsm3d.job import admission
from redpsm3d.job.forecast import forecast
from redpsm3d.options import Options


def defaults(scan, path=None, **options):
    return rp.reconstruct(scan, path, progress=False, **options)


@pytest.mark.parametrize("views", [30, 30.3])
def test_a_noisy_sample_at_rest_gives_a_movie_at_rest(views):
    result = defaults(scan_of(filling(), 36, views, noise=0.1), iterations=4)
    assert result.settings["rank"] == 1 and not np.ptp(movie(result), axis=0).any()


def test_one_small_event_outside_the_tried_window_and_slices_is_kept():
    scan, event = (scan_of(fill, 36, 30, rows=4) for fill in (filling(), filling(np.inf, np.inf, np.inf, 33)))
    scan.projections[:, 0] = event.projections[:, 0]
    result = defaults(scan, iterations=4)
    assert (result.settings["basis"], result.settings["rank"]) == ("local", 36)
    before, after = (result.frame(time)[[0, 3], 22, 11] / SCALE for time in (31.5, 34.5))
    np.testing.assert_allclose(after - before, (0.7, 0), atol=0.2)


@pytest.mark.parametrize("when", [0.6, 35.4])
def test_a_change_in_the_first_or_the_last_half_turn_is_kept(when):
    assert (
        defaults(scan_of(filling(when, when, when, when), 36, 30), iterations=1).settings["basis"] == "local"
    )


def test_a_slow_faint_change_is_kept():
    result = defaults(scan_of(lambda time: [0.3 * time / 36] * 4, 36, 30, noise=0.1))
    pore = np.s_[0, 20:24, 19:23]
    assert (result.frame(33, pore) - result.frame(3, pore)).mean() / SCALE == pytest.approx(0.25, abs=0.1)


def test_noise_that_the_detector_blurs_is_found_in_held_out_views():
    fill = filling(14, 17, 20)
    clean = scan_of(fill, 36, 30, noise=0)
    noise = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 0.25, clean.projections.shape), 1.0)
    scan = rp.Scan(clean.projections + noise, clean.geometry, clean.times)
    chosen = defaults(scan, blur="off")
    usual = defaults(scan, blur="off", basis="local", strength=1, detector_sharpness=0)
    expected = np.array([truth(fill, time) for time in np.linspace(0, scan.times[-1], 9)])
    assert (
        chosen.settings["noise"] > 3 * usual.settings["noise"]
        and psnr(movie(chosen), expected) > psnr(movie(usual), expected) + 2
    )


@pytest.mark.parametrize("option", [{"rank": 3}, {"denoiser": "tv"}, {"prior_step": "single"}], ids=str)
def test_options_that_mean_a_global_basis_still_get_one(option):
    given = {"iterations": 1, "motion": "off", "strength": 1, "detector_sharpness": 0}
    assert defaults(scan_of(filling(17), 36, 30), **given | option).settings["basis"] == "dct"


def test_without_room_for_a_local_basis_the_job_warns_and_goes_on(tmp_path, monkeypatch):
    def too_full(store, plan):
        if plan.solving.window:
            raise rp.InputError("This job needs more disk.")

    monkeypatch.setattr(admission, "check_disk", too_full)
    scan, options = scan_of(filling(17), 36, 30), {"motion": "off", "strength": 1, "detector_sharpness": 0}
    with pytest.warns(rp.InputWarning, match="global basis.*more disk"):
        assert "local" not in forecast(scan, Options(**options), tmp_path / "r")["Model"]
    with pytest.warns(rp.InputWarning, match="global basis.*more disk"):
        defaults(scan, tmp_path / "r", iterations=1, **options)
    assert defaults(scan, tmp_path / "r", iterations=2, **options).settings["basis"] == "dct"
    with pytest.raises(rp.InputError, match="more disk"):
        defaults(scan, tmp_path / "other", basis="local")
