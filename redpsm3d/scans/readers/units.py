"""Units as files spell them, and the unit of angles that state none."""

import re

import numpy as np

from redpsm3d_kernels.protocol import Doubles

_PREFIXES = {"": 1.0, "c": 1e-2, "centi": 1e-2, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9}
_PREFIXES |= dict.fromkeys(("u", "µ", "μ", "micro"), 1e-6) | {"k": 1e3, "kilo": 1e3}
_GOLDEN_STEPS = np.array([1, 2, 1, 2]) * ((np.sqrt(5) - 1) / 2) ** np.array([1, 1, 2, 2])  # half turns
_USUAL_VIEWS, _VIEWS_SPREAD = 500, 1.5  # in half a turn, and the deviation of their logarithm
_SURE = 3.0  # in log odds


def _prefixed(unit: str, names: str) -> float | None:
    found = re.fullmatch(f"(.*?)(?:{names})", unit.strip().lower())
    return _PREFIXES.get(found[1]) if found else None


def millimetres(unit: str) -> float | None:
    metres = _prefixed(re.sub("(?i)^microns?$", "um", unit.strip()), "meters?|metres?|m")
    return metres and metres * 1e3


def seconds(unit: str) -> float | None:
    longer = {"min": 60.0, "minute": 60.0, "h": 3600.0, "hour": 3600.0, "day": 86_400.0}
    unit = unit.partition(" since ")[0].strip().lower()
    return longer.get(unit.removesuffix("s")) or _prefixed(unit, "seconds?|secs?|s")


def kiloelectronvolts(unit: str) -> float | None:
    volts = _prefixed(unit, "electron_?volts?|ev")
    return volts / 1e3 if volts and volts >= 1 else None


def unit_in(text: str) -> str | None:
    degrees = re.search(
        r"(?<![a-z])(deg(rees?|s)?|degr[eé]s?|grad)(?![a-z]|[ _.]*[CFK]\b)|°(?! ?[CF])", text, re.I
    )
    radians = re.search(r"(?<![a-z])rad(ians?|s)?(?![a-z])", text, re.I)
    return None if bool(degrees) == bool(radians) else "degrees" if degrees else "radians"


def in_whole_units(values: Doubles, text: str) -> tuple[Doubles, str | None]:
    """Angles and the unit that ``text`` states, where milliradians and millidegrees become whole ones."""
    whole, milli = re.subn(r"(?i)(?<![a-z])m(?:illi)?(?=rad|deg)", "", text)
    return values / 1e3 if milli else values, unit_in(whole)


def _mean_step(values: Doubles) -> tuple[float, float]:
    """The step and its error, through an encoder's jitter, dropped frames and returns to the start."""
    steps = np.diff(values)
    moving = steps[steps != 0]
    usual = float(np.median(moving))
    regular = np.abs(steps - usual) <= 0.9 * abs(usual)
    if regular.sum() < len(moving) / 2:
        return float(np.median(np.abs(moving))), np.inf
    # Within a run the jitter cancels but for its two ends.
    runs = 1 + np.count_nonzero(np.diff(regular.astype(int)) > 0)
    error = (steps[regular].std() + 1e-7 * np.abs(values).max()) * np.sqrt(runs) / regular.sum()
    return abs(float(steps[regular].mean())), float(error)


def _likelihood(half_turn: float, span: float, step: float, error: float) -> float:
    """Of such a span and step, as a logarithm, if half a turn is this many units."""

    def evidence(value: float, tolerance: float, usually: float) -> float:
        """That ``value`` is whole, as it ``usually`` is, against its being so by chance."""
        chance = min(2 * tolerance, 1)
        whole = round(value) > 0 and abs(value - round(value)) <= tolerance
        return float(np.log(1 - usually + usually * (whole or chance == 1) / chance))

    views, share = half_turn / step, 3 * error / step + 1e-6
    if np.isclose(1 / views, _GOLDEN_STEPS, rtol=1e-3).any():
        return _SURE
    total = -0.5 * min(abs(np.log(views / _USUAL_VIEWS)) / _VIEWS_SPREAD, 3.5) ** 2
    total += evidence(2 * views, 2 * views * share, 0.7)
    total += evidence(span / half_turn, 2 / views + 0.003, 0.7)
    if half_turn == 180:
        total += evidence(100 * step, 100 * step * share, 0.4)
    return total - 2 * _SURE * (span < 0.45 * half_turn)


def likely_unit(values: Doubles) -> tuple[str, bool]:
    """The unit, and whether the other one is implausible."""
    span = float(np.ptp(values))
    if span <= 2.1 * np.pi:
        return "radians", True
    step, error = _mean_step(values)
    odds = _likelihood(180, span, step, error) - _likelihood(np.pi, span, step, error)
    odds += 2 * _SURE * (step > 2 * np.pi)
    return "degrees" if odds > 0 else "radians", abs(odds) > _SURE
