"""Radial MRI as tomography: by the Fourier slice theorem, a spoke is the spectrum of a parallel projection."""

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from ..checks import lengths
from ..errors import InputError
from ..geometry.geometry import Geometry, regrid_volume
from .scan import Scan


def scan_from_spokes(
    spokes: ArrayLike,
    angles: ArrayLike,
    times: ArrayLike | None = None,
    *,
    pixel_size: float = 1.0,
    oversampling: float = 1.0,
) -> Scan:
    """A complex scan from single-coil radial k-space. ``reconstruct`` then gives complex frames.

    ``spokes`` is ``(spoke, sample)``, or ``(spoke, slice, sample)`` for a stack of stars that is already
    transformed along z. With n samples, sample j of a spoke at ``angles[i]`` radians is

        Σ f[y, x] · exp(−2πi · (j − n // 2) / n · (x cos a + y sin a)),

    where x and y count pixels from pixel ``size // 2`` of an image of ``size = n / oversampling``.
    Spokes of one frame share a value of ``times``. ``pixel_size`` is in mm.

    Example:
        >>> spokes = np.ones((24, 16), np.complex64)  # of a point in the middle
        >>> scan = rp.scan_from_spokes(spokes, rp.golden_angles(24), times=np.arange(24) // 8)
        >>> scan.projections.shape, scan.geometry.volume_shape
        ((24, 1, 16), (1, 16, 16))
    """
    samples = np.asarray(spokes)
    if samples.ndim not in (2, 3) or samples.dtype.kind not in "iufc" or not samples.size:
        raise InputError(
            f"spokes must be numbers as (spoke, sample), not {samples.dtype} of shape {samples.shape}."
        )
    (pixel,), (factor,) = lengths(pixel_size, 1, "pixel_size"), lengths(oversampling, 1, "oversampling")
    count = samples.shape[-1]
    samples, size = samples.reshape(len(samples), -1, count), max(round(count / factor), 1)
    profiles = scipy.fft.fftshift(scipy.fft.ifft(scipy.fft.ifftshift(samples, -1)), -1) * pixel
    # Columns run along +y at angle 0, and must run along the spoke
    geometry = Geometry.parallel(np.asarray(angles) - np.pi / 2, profiles.shape[1:], pixel, center=count // 2)
    shift = ((size - 1) / 2 - size // 2) * pixel
    geometry = regrid_volume(geometry, (samples.shape[1], size, size), pixel, (0, shift, shift))
    return Scan(profiles.astype(np.complex64), geometry, times)
