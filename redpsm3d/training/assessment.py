"""How well a denoiser works, and how it stands to the conditions of RED-PSM's convergence theorem."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..priors import Block, Denoiser, DenoiserSpec, Step, load_denoiser

SIGMAS = (0.02, 0.05, 0.15)
PROBE_SIZE, PROBES = 16, 3
"""The Jacobian is formed in full, on this many crops of this edge at each noise level."""


@dataclass(frozen=True)
class Assessment:
    """Measured on 2D slices whose values span 1, with white Gaussian noise added.

    ``lipschitz`` and ``passivity`` are the largest values met, so they bound the true constants from below.
    """

    psnr: dict[float, float]
    """In dB after denoising, for each standard deviation of the noise."""
    lipschitz: float
    """The largest singular value of the denoiser's Jacobian."""
    passivity: float
    """The largest ``|D(f)| / |f|``. The theorem asks for at most 1."""
    shipped_psnr: dict[float, float] | None = None
    """After training: what the shipped network of the same mode scores on the same slices."""
    pair_psnr: tuple[float, float] | None = None
    """After training a pair: its PSNR and the shipped pair's, on noisy movies that are made up from those slices."""

    def __str__(self) -> str:
        rows = {
            "Noise level": [f"{sigma:g}" for sigma in self.psnr],
            "Validation PSNR, dB": [f"{psnr:.2f}" for psnr in self.psnr.values()],
            "Shipped network, dB": [f"{psnr:.2f}" for psnr in (self.shipped_psnr or {}).values()],
        }
        lines = [f"{name:20}" + "".join(f"{cell:>8}" for cell in row) for name, row in rows.items() if row]
        if self.pair_psnr:
            lines.append(
                "The pair, on movies: {:.2f} dB; the shipped pair: {:.2f} dB".format(*self.pair_psnr)
            )
        lines.append(f"Lipschitz constant: at least {self.lipschitz:.2f}")
        lines.append(f"Passivity: |D(f)| / |f| reaches {self.passivity:.4f} (passive means at most 1)")
        return "\n".join(lines)


def assess_slices(spec: DenoiserSpec, slices: NDArray[np.float32], device: str = "cpu") -> Assessment:
    denoiser = _load(spec, device)
    random = np.random.default_rng(0)
    lipschitz, passivity = 0.0, 0.0
    for sigma in SIGMAS:
        noisy = _add_noise(slices, sigma)
        for given in (noisy, slices):
            returned = denoise_slices(denoiser, given, sigma)
            before, after = (np.linalg.norm(images, axis=(1, 2)) for images in (given, returned))
            passivity = max(passivity, float(np.max(after[before > 0] / before[before > 0], initial=0)))
        for index in random.integers(len(slices), size=PROBES):
            y, x = (random.integers(extent - PROBE_SIZE + 1) for extent in slices.shape[1:])
            probe = noisy[index, y : y + PROBE_SIZE, x : x + PROBE_SIZE]
            lipschitz = max(lipschitz, _jacobian_norm(denoiser, probe, sigma))
    return Assessment(measure_psnr(denoiser, slices), lipschitz, passivity)


def measure_psnr(spec: DenoiserSpec, slices: NDArray[np.float32], device: str = "cpu") -> dict[float, float]:
    denoiser = _load(spec, device)
    psnr = {}
    for sigma in SIGMAS:
        error = denoise_slices(denoiser, _add_noise(slices, sigma), sigma) - slices
        psnr[sigma] = float(-10 * np.log10(np.mean(error**2, dtype=np.float64) + 1e-30))
    return psnr


def _load(spec: DenoiserSpec, device: str) -> Denoiser:
    denoiser = load_denoiser(spec, device, float32=True)  # differences need more digits than bfloat16 has
    if denoiser is None:
        raise InputError("The denoiser 'none' does nothing, so there is nothing to assess. Choose another.")
    return denoiser


def _add_noise(slices: NDArray[np.float32], sigma: float) -> NDArray[np.float32]:
    return slices + np.float32(sigma) * np.random.default_rng(0).standard_normal(slices.shape, np.float32)


def denoise_slices(denoiser: Denoiser, slices: NDArray[np.float32], sigma: float) -> NDArray[np.float32]:
    """Denoise each of ``(slice, y, x)`` by itself."""
    _, height, width = slices.shape
    step = Step(sigma, iteration=0, seed=0, volume_shape=(1, height, width))
    core = (slice(0, 1), slice(0, height), slice(0, width))
    groups = slices[:, None, None] if denoiser.couples_time else slices[None, :, None]
    return np.concatenate([denoiser(Block(frames, (0, 0, 0), core), step)[:, 0] for frames in groups])


def _jacobian_norm(denoiser: Denoiser, image: NDArray[np.float32], sigma: float) -> float:
    """By finite differences, which serve any denoiser, differentiable in PyTorch or not."""
    nudge = 0.05 * sigma
    nudges = nudge * np.eye(image.size + 1, image.size, dtype=np.float32)  # the last row moves nothing
    answers = denoise_slices(denoiser, image + nudges.reshape(-1, *image.shape), sigma)
    return float(np.linalg.norm((answers[:-1] - answers[-1]).reshape(image.size, -1) / nudge, 2))
