"""The options of a reconstruction. The command line is generated from this class, so it imports nothing heavy."""

import difflib
import math
import numbers
import re
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any

from .errors import InputError

MAX_TEMPORAL_DIM = 256
MAX_BLUR = 5
_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def _option(default: Any, about: str, kind: Any = str, least: float = 0, changes_answer: bool = True) -> Any:
    """``kind`` is a type or a tuple of choices. None as a default means that it comes from the data."""
    return field(
        default=default,
        metadata={"about": about, "kind": kind, "least": least, "changes_answer": changes_answer},
    )


@dataclass(frozen=True)
class Options:
    """See docs/options.md."""

    rank: int | None = _option(None, "K, the number of basis volumes (default: from the data)", int, 1)
    temporal_dim: int | None = _option(
        None, "d ≥ K, the size of the fixed temporal basis (default: from the data)", int, 1
    )
    basis: str = _option(
        "auto", "the fixed temporal basis: local in time, or global", ("auto", "local", "dct", "spline")
    )
    denoiser: Any = _option("patch", "patch, image, tv, tv-st, none, or a weights file")
    strength: float | None = _option(
        None, "larger is smoother; 1 is typical (default: from the data)", float, 1e-6
    )
    detector_sharpness: float | None = _option(
        None, "0 to 0.25; larger takes the overshoot off edges (default: from the data)", float
    )
    motion: str = _option("auto", "follow what moves; on asks for a motion field", ("auto", "on", "off"))
    effort: str = _option(
        "full", "a draft gives most of the gain in a fraction of the time", ("full", "draft")
    )
    region: Any = _option(None, "reconstruct only this box of voxels, as z,y,x such as :,50:110,40:100")
    reference: Any = _option(
        None, "a cleaner scan, result or volume of the sample at rest", changes_answer=False
    )  # it does change it, and is compared by its checksum
    shifts: Any = _option("auto", "align the views: auto, off, or a file of each view's shift in pixels")
    speed: str = _option(
        "auto",
        "correct a stage that turns faster than stated; on takes a swirl's rim for still",
        ("auto", "on", "off"),
    )
    blur: Any = _option(
        "auto", "auto takes out the blur that the noise shows; off; or a further one, as σ in pixels"
    )
    flicker: str = _option(
        "auto", "take out changes of the beam's profile that the flats show", ("auto", "off")
    )
    steps: Any = _option("auto", "load steps: auto finds the sample's jumps; off; or the views in each step")
    iterations: int | None = _option(
        None,
        "ADMM iterations; raise it to extend a finished run (default: 24, or 12 to 40 with a local basis)",
        int,
        1,
        False,
    )
    tolerance: float = _option(
        0.0, "stop early once the frames change by less than this fraction", float, 0, False
    )
    init: str = _option("auto", "the start", ("auto", "prosep", "random"))
    prior_step: str = _option(
        "pnp", "plug-and-play, or RED with a single or the exact step", ("pnp", "single", "exact")
    )
    nonnegative: str = _option("auto", "forbid negative attenuation", ("auto", "on", "off"))
    seed: int = _option(0, "for the patch grid and the random start", int)
    nodes: str = _option("auto", "denoise a few frames, or all of them", ("auto", "all"))
    prior_weight: float | None = _option(None, "λ of the paper (default: from the data)", float, 1e-30)
    penalty: float | None = _option(
        None, "β of the paper; it turns the schedule and the damping off", float, 1e-30
    )
    factor_penalty: float = _option(0.0, "ξ of the paper", float)
    data_passes: int = _option(2, "conjugate-gradient steps in each iteration", int, 1)
    memory: Any = _option(
        None, "the budget, such as 4GiB (default: from what is available)", changes_answer=False
    )
    tile: int | None = _option(None, "tile edge in voxels (default: from the budget)", int, 1, False)
    workers: int | None = _option(None, "local parallelism (default: all cores)", int, 1, False)
    scheduler: Any = _option(
        "threads", "threads, processes, or a Dask scheduler's address", changes_answer=False
    )
    device: str = _option("auto", "where the kernels run", ("auto", "cpu", "cuda"), changes_answer=False)

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if value is None or (isinstance(value, str) and value == "auto" and option.default is None):
                value = option.default
            elif option.metadata["kind"] is not str:
                value = _checked(option.name, value, option.metadata["kind"], option.metadata["least"])
            object.__setattr__(self, option.name, value)
        object.__setattr__(self, "blur", _checked_blur(self.blur))
        object.__setattr__(self, "steps", _checked_steps(self.steps))
        if isinstance(self.shifts, bool):
            object.__setattr__(self, "shifts", "auto" if self.shifts else "off")
        if self.memory is not None:
            object.__setattr__(self, "memory", parse_size(self.memory))
        if self.rank and self.temporal_dim and self.rank > self.temporal_dim:
            raise InputError(
                f"rank is {self.rank}, but cannot exceed temporal_dim, which is {self.temporal_dim}."
            )
        if self.basis == "local" and (names := self.global_only()):
            raise InputError(
                f"A local basis does not go with this {' and '.join(names)}. Leave out one or the other."
            )
        if self.basis != "local" and max(self.rank or 1, self.temporal_dim or 1) > MAX_TEMPORAL_DIM:
            raise InputError(
                f"rank and temporal_dim are limited to {MAX_TEMPORAL_DIM}, unless basis is 'local'."
            )
        if (self.detector_sharpness or 0) > 0.25:
            raise InputError(f"detector_sharpness must be at most 0.25, not {self.detector_sharpness}.")
        if self.prior_weight is not None and self.prior_step == "pnp":
            raise InputError("prior_weight belongs to RED. Set prior_step to 'single' or 'exact' as well.")

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        known = [option.name for option in fields(cls)]
        for name in given.keys() - known:
            near = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"The options are {', '.join(known)}."
            raise InputError(f"Unknown option {name!r}. {hint}")
        return cls(**given)

    def global_only(self) -> list[str]:
        """The options that were given and need a global basis."""
        given = {
            "temporal_dim": self.rank and self.temporal_dim and self.rank != self.temporal_dim,
            "motion": self.motion == "on",
            "init": self.init != "auto",
            "prior_step": self.prior_step != "pnp",
            "nodes": self.nodes != "auto",
            "penalty": self.penalty,
            "factor_penalty": self.factor_penalty,
        }
        return [name for name, value in given.items() if value]

    def check_times(self, count: int) -> None:
        for name in ("rank", "temporal_dim"):
            if (getattr(self, name) or 1) > count:
                raise InputError(
                    f"{name} is {getattr(self, name)}, but the scan has only {count} distinct times. "
                    f"Choose at most {count}."
                )


def _checked(name: str, value: Any, kind: Any, least: float) -> Any:
    if isinstance(kind, tuple):
        if isinstance(value, bool) and "off" in kind:
            return "off" if not value else "on" if "on" in kind else "auto"
        if not isinstance(value, str) or value not in kind:
            raise InputError(f"{name} must be one of {', '.join(kind)}, not {value!r}.")
        return value
    family: Any = numbers.Integral if kind is int else numbers.Real
    if isinstance(value, bool) or not isinstance(value, family) or not least <= value < math.inf:
        wanted = "a whole number" if kind is int else "a finite number"
        raise InputError(f"{name} must be {wanted} of at least {least:g}, not {value!r}.")
    return kind(value)


def _as_switch(value: Any) -> str | None:
    """``auto`` or ``off``, if it is one of those or a bool."""
    if isinstance(value, bool):
        return "auto" if value else "off"
    return value if isinstance(value, str) and value in ("auto", "off") else None


def _checked_blur(value: Any) -> str | float:
    if switch := _as_switch(value):
        return switch
    with suppress(TypeError, ValueError):
        if 0 <= float(value) <= MAX_BLUR:
            return float(value)
    raise InputError(
        f"blur must be auto, off, or a standard deviation of 0 to {MAX_BLUR} pixels, not {value!r}."
    )


def _checked_steps(value: Any) -> str | int:
    if switch := _as_switch(value):
        return switch
    if re.fullmatch(r"0*[1-9][0-9]{0,9}", str(value)):
        return int(value)
    raise InputError(f"steps must be auto, off, or the number of views in each step, not {value!r}.")


def parse_size(size: Any) -> int:
    """Bytes, from a number or from text such as ``4GiB`` or ``500 MB``."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d\d?)?|\.\d+) *(?:([kmgt])(i?))?b?", str(size).strip().lower())
    if not match or not float(match[1]):
        raise InputError(f"memory must be a positive size such as 4GiB or 500MB, not {size!r}.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2] or ""])


def format_size(size: float) -> str:
    power = min(int(math.log(max(size, 1), 1024)), 4)
    return f"{size / 1024**power:.4g} {['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}"
