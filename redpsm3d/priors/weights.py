"""The weights file of a DnCNN: safetensors, read and checked without PyTorch."""

import json
from dataclasses import asdict, dataclass, field, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from ..errors import InputError

FORMAT = "redpsm3d-dncnn"
FORMAT_VERSION = 3
"""Version 2 adds ``guides``, and 3 a ``pair`` and a ``rest``. A file is written in the lowest version that holds it."""
MAX_DEPTH = 64
MAX_WIDTH = 256
MAX_GUIDES = 8
SHIPPED = {name: Path(__file__).with_name("shipped") / f"{name}.safetensors" for name in ("patch", "image")}
SHIPPED_PAIR = tuple(
    SHIPPED["patch"].with_name(f"patch-{planes}.safetensors") for planes in ("time", "space")
)
SHIPPED_REST = SHIPPED["patch"].with_name("patch-rest.safetensors")
"""These are what ``patch`` means for a local basis."""
PAIR_GUIDES = (0, 3)
_PAIR_PREFIXES, _REST_PREFIX = ("time.", "space."), "rest."


def check_count(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")
    return int(value)


@dataclass(frozen=True)
class Architecture:
    """A stack of 3×3 convolutions with a ReLU between each two."""

    mode: str = "patch"
    """``patch`` (8×8 patches) or ``image`` (whole slices)."""
    depth: int = 5
    """Number of convolutions."""
    width: int = 48
    """Channels between them."""
    fold: int = 2
    """Each ``fold`` × ``fold`` cell of pixels enters as one point's channels, for 1/fold² of the work."""
    predict: str = "residual"
    """``residual``: the network returns the noise. ``direct``: it returns the clean image."""
    guides: int = 0
    """Further planes that a patch network reads beside the noisy one."""

    def __post_init__(self) -> None:
        if self.mode not in ("patch", "image"):
            raise InputError(f"mode must be 'patch' or 'image', not {self.mode!r}.")
        if self.predict not in ("residual", "direct"):
            raise InputError(f"predict must be 'residual' or 'direct', not {self.predict!r}.")
        for name, low, high in (("depth", 2, MAX_DEPTH), ("width", 1, MAX_WIDTH), ("fold", 1, 2)):
            object.__setattr__(self, name, check_count(name, getattr(self, name), low, high))
        check_count("guides", self.guides, 0, MAX_GUIDES * (self.mode == "patch"))

    @property
    def channels(self) -> list[tuple[int, int]]:
        """Input and output channels of each convolution."""
        counts = [self.fold**2 * (1 + self.guides), *[self.width] * (self.depth - 1), self.fold**2]
        return [(counts[layer], counts[layer + 1]) for layer in range(self.depth)]

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Name and shape of every stored tensor."""
        shapes: dict[str, tuple[int, ...]] = {}
        for layer, (inputs, outputs) in enumerate(self.channels):
            shapes[f"layers.{layer}.weight"] = (outputs, inputs, 3, 3)
            shapes[f"layers.{layer}.bias"] = (outputs,)
        return shapes


@dataclass(frozen=True, eq=False)
class Weights:
    architecture: Architecture
    tensors: dict[str, NDArray[np.float32]]
    notes: dict[str, Any] = field(default_factory=dict)
    """How they were trained, for people to read."""
    pair: "Pair | None" = None
    """The networks that take its place where matter moves in a long scan."""
    rest: "Weights | None" = None
    """And the one that does where it rests."""

    def layers(self) -> list[tuple[NDArray[np.float32], NDArray[np.float32]]]:
        """Weight and bias of each convolution, without the channels that the next one does not read."""
        layers, kept = [], np.ones(self.architecture.fold**2, bool)
        for layer in reversed(range(self.architecture.depth)):
            weight, bias = (self.tensors[f"layers.{layer}.{name}"][kept] for name in ("weight", "bias"))
            kept = np.array(weight.any(axis=(0, 2, 3)) | (layer == 0))
            layers.append((weight[:, kept], bias))
        return layers[::-1]

    def to_bytes(self) -> bytes:
        architecture, version = asdict(self.architecture), 2
        if not self.architecture.guides:
            del architecture["guides"]
            version = 1
        description, tensors = (
            {"version": version, "architecture": architecture, "notes": self.notes},
            dict(self.tensors),
        )
        if self.pair:
            description |= {"version": 3, "pair": [asdict(network.architecture) for network in self.pair]}
            for prefix, network in zip(_PAIR_PREFIXES, self.pair, strict=True):
                tensors |= {prefix + name: tensor for name, tensor in network.tensors.items()}
        if self.rest:
            description |= {"version": 3, "rest": asdict(self.rest.architecture)}
            tensors |= {_REST_PREFIX + name: tensor for name, tensor in self.rest.tensors.items()}
        # One entry only: safetensors writes several in a random order, and equal weights must hash alike.
        return save(tensors, metadata={FORMAT: json.dumps(description, sort_keys=True)})


Pair = tuple[Weights, Weights]
"""For planes through time, and for planes in space."""


def read_weights(path: Path) -> Weights:
    """Read a file made by ``redpsm3d train``, or raise `InputError`."""
    remedy = "Give a file made by `redpsm3d train`."
    try:
        with safe_open(path, framework="numpy") as file:
            metadata = file.metadata() or {}
            if FORMAT not in metadata:
                raise InputError(f"{path} does not hold a redpsm3d denoiser. {remedy}")
            architectures, notes = _parse_description(path, metadata[FORMAT])
            slices = {name: file.get_slice(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
            found = {name: (tuple(part.get_shape()), part.get_dtype()) for name, part in slices.items()}
            if found != {
                prefix + name: (shape, "F32")
                for prefix, architecture in architectures.items()
                for name, shape in architecture.shapes.items()
            }:
                raise InputError(f"{path} is damaged: its tensors do not fit its architecture. {remedy}")
            tensors = {name: file.get_tensor(name) for name in slices}
    except (SafetensorError, OSError) as error:
        raise InputError(
            f"{path} cannot be read as safetensors ({error}). {remedy} "
            "PyTorch's .pt and .pth files are pickles, and are never loaded."
        ) from error
    if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
        raise InputError(f"{path} is damaged: some weights are NaN or infinite. Train it again.")
    networks = {
        prefix: Weights(architecture, {name: tensors[prefix + name] for name in architecture.shapes}, notes)
        for prefix, architecture in architectures.items()
    }
    time, space = map(networks.get, _PAIR_PREFIXES)
    return replace(
        networks[""], pair=(time, space) if time and space else None, rest=networks.get(_REST_PREFIX)
    )


def _parse_description(path: Path, text: str) -> tuple[dict[str, Architecture], dict[str, Any]]:
    """Each architecture by the prefix of its tensors, and the notes."""
    try:
        description = json.loads(text)
        version = description["version"]
        if version <= FORMAT_VERSION:
            pair = [Architecture(**each) for each in description.get("pair", [])]
            kinds = [(each.mode, each.fold, each.predict, each.guides) for each in pair]
            if pair and kinds != [("patch", 2, "residual", guides) for guides in PAIR_GUIDES]:
                raise ValueError("its pair is of another kind")
            found = {"": Architecture(**description["architecture"])} | dict(
                zip(_PAIR_PREFIXES, pair, strict=False)
            )
            if "rest" in description:
                rest = found[_REST_PREFIX] = Architecture(**description["rest"])
                if (rest.mode, rest.fold, rest.guides) != ("patch", 2, 0):
                    raise ValueError("its network for resting matter is of another kind")
            return found, dict(description.get("notes", {}))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged: its description of the network is not valid ({error}). Train it again."
        ) from error
    raise InputError(
        f"{path} has format version {version}, and this redpsm3d reads up to {FORMAT_VERSION}. "
        "Upgrade redpsm3d."
    )
