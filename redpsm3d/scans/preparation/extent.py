"""The voxel grid for the chosen rows and binning, wide enough for the sample."""

import numpy as np

from ...geometry.geometry import Geometry, regrid_detector, regrid_volume
from .frames import Image, sampled_indices

_WIDEST = 1.5  # of the field of view; matter further out is absorbed by the rim


def sample_radius(sample: Image, center: float) -> float:
    """How far from the axis the sample reaches, in columns, judged from ``(view, row, column)``.

    Where it covers an edge of the detector, it is continued as a cylinder with that thickness at the edge.
    """
    columns = sample.shape[2]
    outline = np.quantile(sample, 0.9, axis=0)
    peak = float(np.quantile(outline, 0.99))
    if columns < 8 or peak <= 0:
        return 0.0
    noise = float(np.median(np.abs(np.diff(sample[:8], axis=2))))
    profile = np.quantile(outline, 0.9, axis=0)
    matter = profile > 0.1 * peak + 2 * noise
    matter = matter[:-2] & matter[1:-1] & matter[2:]
    if not matter.any():
        return 0.0
    radius = float(np.abs(np.flatnonzero(matter) + 1 - center).max()) + 2
    for covered, edge, distance in (
        (matter[0], profile[:3], center + 0.5),
        (matter[-1], profile[-3:], columns - 0.5 - center),
    ):
        if covered:
            chord = min(float(np.median(edge) / profile.max()), 0.99)
            radius = max(radius, distance * min(1.05 / np.sqrt(1 - chord**2), _WIDEST))
    return radius


def widen(geometry: Geometry, pad: float) -> Geometry:
    """Add ``pad`` times the volume's width on each side. The old voxels keep their places."""
    slices, *plane = geometry.volume_shape
    shape = (slices, *(edge + 2 * int(np.ceil(pad * edge)) for edge in plane))
    return regrid_volume(geometry, shape, geometry.voxel_size)


def crop_and_bin(geometry: Geometry, rows: range, binning: tuple[int, int]) -> Geometry:
    """Keep ``rows``, a whole number of bins, and the slices that their rays cross. Voxels grow alike."""
    height, columns = geometry.detector_shape
    if len(rows) == height and binning == (1, 1):
        return geometry
    shape = (len(rows) // binning[0], columns // binning[1])
    cropped = regrid_detector(geometry, (rows.start, 0), shape, binning)
    slices, thickness = geometry.volume_shape[0], geometry.voxel_size[0]
    low, high = 0, slices
    if len(rows) < height:
        bottom, top = np.array(_heights_seen(cropped)) / thickness + slices / 2
        low = int(np.clip(round(bottom), 0, slices - 1))
        high = int(np.clip(round(top), low + 1, slices))
    factors = np.array([min(binning[0], high - low), binning[1], binning[1]])
    return regrid_volume(
        cropped,
        np.ceil(np.array([high - low, *geometry.volume_shape[1:]]) / factors),
        factors * geometry.voxel_size,
        ((low + high - slices) / 2 * thickness, 0, 0),
    )


def _heights_seen(geometry: Geometry) -> tuple[float, float]:
    """The lowest and highest z, in mm, at which the middle column's rays cross the volume."""
    source, centre, _, up = (
        geometry.vectors[sampled_indices(len(geometry), 1000)].reshape(-1, 4, 3).transpose(1, 0, 2)
    )
    radius = max(np.multiply(geometry.volume_shape, geometry.voxel_size)[1:]) / 2
    heights = []
    for side in (-0.5, 0.5):
        pixel = centre + side * geometry.detector_shape[0] * up
        ray = pixel - source if geometry.mode == "cone" else source
        ray = ray / np.maximum(np.linalg.norm(ray[:, :2], axis=1, keepdims=True), 1e-12)
        to_middle = -(pixel * ray)[:, :2].sum(axis=1)
        heights += [pixel[:, 2] + (to_middle + depth) * ray[:, 2] for depth in (-radius, radius)]
    return float(np.min(heights)), float(np.max(heights))
