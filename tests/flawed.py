"""Scans of grains in a tube by instruments with flaws, and what calibration makes of them."""

import numpy as np
from scanner_files import sinogram, write_exchange
from scipy import ndimage

import redpsm3d as rp
from redpsm3d.instrument.calibrate import calibrate
from redpsm3d.options import Options
from redpsm3d.runtime.scheduling import local_threads
from redpsm3d.storage.stores import MemoryStore

COLUMNS, PHOTONS = 64, 8000
ANGLES = np.arange(600) * np.pi / 60
PHASE = np.linspace(0, 1, len(ANGLES))
_PLACES = 19 * np.sqrt(np.arange(1, 19) / 18) * np.exp(2.4j * np.arange(18))
GRAINS = [(0, 0, 25, 0.02)] + [
    (p.real, p.imag, 2.5, 0.025 if k % 3 else -0.02) for k, p in enumerate(_PLACES)
]


def moved(where):
    return [(*(lambda p: (p.real, p.imag))(where(x + 1j * y)), *rest) for x, y, *rest in GRAINS]


def lines(shifts=0.0, angles=ANGLES, discs=GRAINS, rows=1):
    centres = np.reshape((COLUMNS - 1) / 2 + shifts, (-1, 1))
    return sinogram(angles, COLUMNS, centres, discs)[:, None].repeat(rows, axis=1)


def detected(integrals, blur=0.0, seed=0):
    photons = 1.0 * np.random.default_rng(seed).poisson(PHOTONS * np.exp(-integrals))
    return np.round(4 * ndimage.gaussian_filter(photons, (0, blur, blur)) + 100).astype("u2")


def as_scan(integrals, blur=0.0, seed=0):
    """Line integrals in memory, with no flats."""
    noisy = -np.log((detected(integrals, blur, seed) - 100.0).clip(1) / (4 * PHOTONS))
    return rp.Scan(np.float32(noisy), rp.Geometry.parallel(ANGLES, integrals.shape[1:], 1.0))


def as_file(folder, integrals, blur=0.0, flats=None):
    flats = detected(0 * integrals[:40], blur, seed=1) if flats is None else flats
    return write_exchange(folder / "scan.h5", detected(integrals, blur), np.rad2deg(ANGLES), flats)


def calibrated(scan, **options):
    with local_threads(1) as runner:
        return calibrate(scan, Options(**options), np.inf, MemoryStore(), 1 << 28, runner)


def error(result):
    """Of the middle frame and slice, relative to the truth."""
    y, x = (np.indices((4 * COLUMNS,) * 2) - (4 * COLUMNS - 1) / 2) / 4
    fine = sum(density * (np.hypot(x - a, y - b) < radius) for a, b, radius, density in GRAINS)
    truth, frame = (
        fine.reshape(COLUMNS, 4, COLUMNS, 4).mean(axis=(1, 3)),
        result.frame(np.median(result.times)),
    )
    return np.linalg.norm(frame[len(frame) // 2] - truth) / np.linalg.norm(truth)
