"""From the reference frame to what is seen at one instant."""

import numpy as np

from redpsm3d_kernels.protocol import MIN_STRETCH, Floats
from redpsm3d_kernels.resample import invert, sample

from ...storage.tiling import Region, corner_of, shape_of, widened, within
from .field import Deformation


def source_region(deformation: Deformation, shape: tuple[int, ...], region: Region) -> Region:
    """The part of the reference frame from which ``region`` can be reached."""
    return widened(region, [int(reach) + 3 if reach else 0 for reach in deformation.reach(shape)], shape)


def _origins(deformation: Deformation, phase: float, shape: tuple[int, ...], region: Region) -> Floats:
    """Where in the ``source_region`` each voxel of ``region`` comes from."""
    source = source_region(deformation, shape, region)
    origins = np.empty((3, *shape_of(region)), np.float32)
    invert(deformation.at(phase, shape, source), corner_of(within(region, source)), origins)
    return origins


def _sampled(volume: Floats, origins: Floats) -> Floats:
    result = np.empty(origins.shape[1:], np.float32)
    sample(np.ascontiguousarray(volume), origins, result)
    return result


def _density_factor(deformation: Deformation, phase: float, shape: tuple[int, ...], source: Region) -> Floats:
    """The mass that the kernels give a voxel, over the volume that it comes to fill."""
    jacobian = [deformation.at(phase, shape, source, axis) for axis in range(3)]
    size = np.float32(1)
    for axis in range(3):
        jacobian[axis][axis] += 1
        size = size * np.maximum(jacobian[axis][axis], MIN_STRETCH)
    a, b, c = jacobian
    volume = sum(a[i] * (b[i - 2] * c[i - 1] - b[i - 1] * c[i - 2]) for i in range(3))
    return (1 + np.float32(deformation.swelling) * (size - 1)) / np.maximum(volume, 2 * MIN_STRETCH)


def carry(
    reference: Floats, deformation: Deformation, phase: float, shape: tuple[int, ...], region: Region
) -> Floats:
    """``region`` of a frame, from the ``source_region`` of that frame in the reference shape."""
    source = source_region(deformation, shape, region)
    origins = _origins(deformation, phase, shape, region)
    frame = _sampled(reference * _density_factor(deformation, phase, shape, source), origins)
    for axis in deformation.axes:  # nothing comes in from beyond the volume's faces
        index = origins[axis] + source[axis].start
        frame *= np.clip(np.minimum(index + 1, shape[axis] - index), 0, 1)
    return frame


def displacement(
    deformation: Deformation, start: float, phase: float, shape: tuple[int, ...], region: Region
) -> Floats:
    """How far, in voxels, the material that is in ``region`` at phase ``start`` has moved by ``phase``."""
    source = source_region(deformation, shape, region)
    origins = _origins(deformation, start, shape, region)
    moved = deformation.at(phase, shape, source) - deformation.at(start, shape, source)
    return np.stack([_sampled(component, origins) for component in moved])


def displacement_gradient(
    deformation: Deformation, start: float, phase: float, shape: tuple[int, ...], region: Region
) -> Floats:
    """``(3, 3, z, y, x)``: the slope of each component of ``displacement`` along each axis.

    It follows from the field's own slopes by the chain rule. Differences would show the interpolation's ripple.
    """
    source = source_region(deformation, shape, region)
    origins = _origins(deformation, start, shape, region)
    first, now = np.empty((2, *shape_of(region), 3, 3), np.float32)
    for slopes, when in ((first, start), (now, phase)):
        for axis in range(3):
            for index, component in enumerate(deformation.at(when, shape, source, axis)):
                slopes[..., axis, index] = _sampled(component, origins)
    now -= first
    first += np.eye(3, dtype=np.float32)
    return np.moveaxis(np.linalg.solve(first, now), (-1, -2), (0, 1))
