"""All that results of earlier format versions need. docs/formats.md says how they differ."""

from typing import Any

DEFAULT_SETTINGS = {
    "motion": "off",
    "swelling": None,
    "speedup": 1.0,
    "pace": 1.0,
    "upright_planes": True,
    "runs": False,
    "follows_motion": False,
    "route": "tiles",
    "piece": None,
    "limits_noise": True,
}
"""For those that a version, or a method, does not have."""


def upgraded(header: dict[str, Any]) -> dict[str, Any]:
    """A result's header, as the present version would have written it."""
    version = header["format_version"]
    added: dict[int, dict[str, Any]] = {
        2: {"has_phases": False},
        3: {"slabs": None},
        4: dict.fromkeys(("survey", "calibration", "constants", "verdict")),
    }
    for since, entries in added.items():
        header = entries | header if version < since else header
    if not header.get("settings"):
        return header
    # A job of version 1 chose its strength without that limit, and would end worse with it.
    settings = DEFAULT_SETTINGS | {"limits_noise": header.get("has_phases")} | header["settings"]
    return header | {"settings": settings}


def is_same_option(name: str, stored: Any, asked: Any) -> bool:
    """Version 1 stored its default basis by name."""
    return bool(stored == asked) or (name, stored, asked) == ("basis", "dct", "auto")
