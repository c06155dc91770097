"""From a user's volumes to a weights file."""

import os
import tempfile
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from .._version import __version__
from ..errors import InputError
from ..priors import DenoiserSpec, load_denoiser
from ..priors.loading import weights_path
from ..priors.weights import (
    SHIPPED,
    SHIPPED_PAIR,
    SHIPPED_REST,
    Architecture,
    Pair,
    Weights,
    check_count,
    read_weights,
)
from .assessment import Assessment, assess_slices, measure_psnr
from .procedural import procedural_slices
from .sampling import SIZE, VALIDATION_SLICES, Sample, sample_volumes

LEARNING_RATE, FINE_TUNING_RATE, PAIR_RATE, REST_RATE = 0.008, 0.002, 0.001, 0.0004
_STEPS_A_SCAN = 4  # the network for resting matter is trained on whole scans, so it gets fewer steps
_OWN_MATTER, _OWN_ZOOMS = 0.7, (0.9, 1.1)  # see ``Material``
MAX_STEPS = 10**8


def train(
    volumes: Any,
    output: str | os.PathLike[str],
    *,
    start: str | os.PathLike[str] = "auto",
    mode: str | None = None,
    depth: int | None = None,
    width: int | None = None,
    fold: int | None = None,
    predict: str | None = None,
    pair: bool = False,
    steps: int = 2000,
    learning_rate: float | None = None,
    seed: int = 0,
    dataset: str | None = None,
    device: str = "auto",
    progress: bool = True,
) -> Assessment:
    """Train a DnCNN on static volumes, save it for ``denoiser=output``, and score it on held-out slices.

    Args:
        volumes: A path or a ``(z, y, x)`` array-like, or a list of them, at any intensity scale. A path is
            a TIFF stack, a folder of TIFF slices, ``.npy``, Zarr or HDF5. Only a bounded sample is read.
        output: The new weights file. It must not exist.
        start: ``random``, or the network to fine-tune: ``patch``, ``image`` or a weights file. ``auto``
            fine-tunes the shipped network, unless the next five options describe another one.
        mode: ``patch`` (8×8 patches) or ``image`` (whole slices).
        depth: Number of convolutions. This and the next three default to those of the shipped network.
        width: Channels between the convolutions.
        fold: 2 works on 2×2 cells of pixels, for a quarter of the cost; 1 is the classic DnCNN.
        predict: ``residual`` (the network returns the noise) or ``direct`` (the clean image).
        pair: Also fine-tune the networks that long scans use: the pair for matter that moves, and one for matter
            that rests. Their movies are made up from the volumes. They go in the same file, and are trained on the CPU.
        steps: Each takes about 16,000 pixels.
        learning_rate: At the start; it falls to 0. By default 0.008 from random weights, else 0.002.
        dataset: The array's name in HDF5 files or Zarr groups that hold several.

    Example:
        >>> volume = np.random.default_rng(0).random((8, 8, 8)).repeat(4, 0).repeat(4, 1).repeat(4, 2)
        >>> assessment = rp.train(volume, "mine.safetensors", depth=3, width=8, steps=2, progress=False)
        >>> list(assessment.psnr)  # the noise levels, as fractions of the volume's range
        [0.02, 0.05, 0.15]
    """
    output = _checked_output(output)
    steps, seed = check_count("steps", steps, 1, MAX_STEPS), check_count("seed", seed, 0, 2**63 - 1)
    if learning_rate is not None and not (isinstance(learning_rate, Real) and 0 < learning_rate <= 1):
        raise InputError(f"learning_rate must be above 0 and at most 1, not {learning_rate!r}.")
    options = {"mode": mode, "depth": depth, "width": width, "fold": fold, "predict": predict}
    architecture, initial = _starting_point(start, {k: v for k, v in options.items() if v is not None})
    if pair and architecture.mode != "patch":
        raise InputError("The pair goes with a patch network. Leave out pair, or the mode 'image'.")
    device = resolve_device(device)
    sample = sample_volumes(_as_list(volumes), seed, dataset)

    from .fit import fit, random_weights

    rate = float(learning_rate or (FINE_TUNING_RATE if initial else LEARNING_RATE))
    trained = fit(
        initial or random_weights(architecture, seed),
        sample.training,
        steps=steps,
        learning_rate=rate,
        seed=seed,
        device=device,
        progress=progress,
    )
    notes = {"steps": steps, "learning_rate": rate, "seed": seed, "redpsm3d": __version__}
    tuned, scores = initial.pair if initial else None, None
    rest = initial and initial.rest
    if pair:
        tuned, scores = _tuned_pair(tuned, sample, steps, float(learning_rate or PAIR_RATE), seed, progress)
        rest = _tuned_rest(rest, sample, -(-steps // _STEPS_A_SCAN), seed, progress)
    _save_new(
        replace(trained, notes={**notes, "fine_tuned": initial is not None}, pair=tuned, rest=rest), output
    )
    shipped = measure_psnr(architecture.mode, sample.validation, device)
    return replace(assess_slices(output, sample.validation, device), shipped_psnr=shipped, pair_psnr=scores)


def _tuned_pair(
    start: Pair | None, sample: Sample, steps: int, rate: float, seed: int, progress: bool
) -> tuple[Pair, tuple[float, float]]:
    """From the shipped pair, unless there is another ``start``. With ``Assessment.pair_psnr``."""
    from .movies import Material
    from .pair import fit_pair, score_pairs

    shipped = read_weights(SHIPPED_PAIR[0]), read_weights(SHIPPED_PAIR[1])
    material = Material(list(sample.training), _OWN_MATTER, _OWN_ZOOMS)
    tuned = fit_pair(
        start or shipped, material, steps=steps, learning_rate=rate, seed=seed, progress=progress
    )
    own, others = score_pairs([tuned, shipped], replace(material, slices=list(sample.validation)))
    return tuned, (own, others)


def _tuned_rest(start: Weights | None, sample: Sample, steps: int, seed: int, progress: bool) -> Weights:
    from .movies import Material
    from .through_steps import fit_through_steps

    start, material = (
        start or read_weights(SHIPPED_REST),
        Material(list(sample.training), _OWN_MATTER, _OWN_ZOOMS),
    )
    return fit_through_steps(
        start, material, steps=steps, learning_rate=REST_RATE, seed=seed, progress=progress
    )


def assess_denoiser(
    denoiser: DenoiserSpec,
    volumes: Any = None,
    *,
    seed: int = 0,
    dataset: str | None = None,
    device: str = "auto",
) -> Assessment:
    """Measure a denoiser's PSNR, and estimate its Lipschitz constant and passivity.

    The slices are those that `train` holds out of ``volumes``, or procedural ones if there are no volumes.
    ``denoiser`` is anything that ``reconstruct`` takes as one; ``volumes`` and ``dataset`` are as for `train`.

    Example:
        >>> assessment = rp.assess_denoiser("tv")
        >>> assessment.psnr[0.05] > 26  # in dB; the noisy slices have 26
        True
    """
    load_denoiser(denoiser)  # refuse a bad name before any volume is read
    seed, device = check_count("seed", seed, 0, 2**63 - 1), resolve_device(device)
    if volumes is None:
        slices = procedural_slices(VALIDATION_SLICES, SIZE, seed + 1)  # seed 0 made the shipped weights
    else:
        slices = sample_volumes(_as_list(volumes), seed, dataset).validation
    return assess_slices(denoiser, slices, device)


def resolve_device(device: str) -> str:
    if device not in ("auto", "cpu", "cuda"):
        raise InputError(f"device must be 'auto', 'cpu' or 'cuda', not {device!r}.")
    if device == "cpu":
        return device
    import torch

    if device == "cuda" and not torch.cuda.is_available():
        raise InputError(f"PyTorch {torch.__version__} finds no CUDA device. Choose the device 'cpu'.")
    return "cuda" if torch.cuda.is_available() else "cpu"


def _as_list(volumes: Any) -> list[Any]:
    return list(volumes) if isinstance(volumes, list | tuple) else [volumes]


def _starting_point(
    start: str | os.PathLike[str], options: dict[str, Any]
) -> tuple[Architecture, Weights | None]:
    if start in ("auto", "random"):
        shipped = read_weights(SHIPPED[Architecture(**options).mode])
        architecture = replace(shipped.architecture, **options)
        return architecture, shipped if start == "auto" and architecture == shipped.architecture else None
    try:
        path = weights_path(start)
    except InputError:
        raise InputError(
            f"start is {str(start)!r}, which is no file. "
            "Give 'auto', 'random', 'patch', 'image' or a weights file."
        ) from None
    weights = read_weights(path)
    for name, value in options.items():
        if value != (actual := getattr(weights.architecture, name)):
            raise InputError(
                f"{name} is {value!r}, but the network to fine-tune ({start}) has {name} {actual!r}. "
                f"Leave {name} out, or start from 'random'."
            )
    return weights.architecture, weights


def _checked_output(output: str | os.PathLike[str]) -> Path:
    """Find out before training, not after, that the file cannot be written."""
    if not isinstance(output, str | os.PathLike):
        raise InputError(f"output must be the path of the new weights file, not {type(output).__name__}.")
    path = Path(output).expanduser()
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and is never overwritten. Choose another name for the output.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}). Choose an existing, writable folder."
        ) from error
    return path


def _save_new(weights: Weights, path: Path) -> None:
    try:
        with path.open("xb") as file:
            file.write(weights.to_bytes())
        return
    except FileExistsError:
        with tempfile.NamedTemporaryFile(
            dir=path.parent, prefix=f"{path.stem}-", suffix=path.suffix, delete=False
        ) as spare:
            spare.write(weights.to_bytes())
    raise InputError(
        f"{path} appeared during training, and was left alone. The new weights are in {spare.name}."
    )
