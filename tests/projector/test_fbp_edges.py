import numpy as np
import pytest
from scanner_files import sinogram

import redpsm3d as rp

DISCS = [(0, 0, 44, 0.02), (20, 10, 8, 0.02), (-25, -8, 6, -0.02)]
Y, X = np.mgrid[-47.5:48, -47.5:48]
TRUTH = sum(density * (np.hypot(X - x, Y - y) < radius) for x, y, radius, density in DISCS)
ANGLES = rp.sequential_angles(400, 4 * np.pi)


def scan_of(columns, center, fan):
    grid = {"center": center, "volume_shape": (1, 96, 96)}
    geometry = rp.Geometry.parallel(ANGLES, (1, columns), **grid)
    if fan:
        geometry = rp.Geometry.cone(
            ANGLES, (1, columns), 2, source_to_axis=fan, source_to_detector=2 * fan, **grid
        )
    return rp.Scan(sinogram(ANGLES, columns, center, DISCS, fan), geometry)


@pytest.mark.parametrize("fan", [None, 300])
@pytest.mark.parametrize(("columns", "center"), [(56, 6.3), (56, 49.0), (80, 30.5)])
def test_an_offset_axis(columns, center, fan):
    scan = scan_of(columns, center, fan)
    image = rp.windowed_fbp(scan, 200)[0]
    assert np.abs(image - TRUTH)[np.hypot(X, Y) < 42].mean() < 0.04 * 0.02
    np.testing.assert_allclose(rp.windowed_fbp(scan, 200, (0, slice(5, 20))), image[5:20], atol=1e-4)


@pytest.mark.parametrize("fan", [None, 300])
def test_a_sample_wider_than_the_view(fan):
    error = rp.windowed_fbp(scan_of(60, 29.5, fan), 200, window=200)[0] - TRUTH
    assert np.abs(error[np.hypot(X, Y) < 28]).mean() < 0.15 * 0.02
