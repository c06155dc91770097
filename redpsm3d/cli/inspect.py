"""Show what is read from a scan, and every assumption made."""

import argparse
import json
import textwrap
from typing import Any

from ..errors import InputError
from .config import add_config_argument, apply_config
from .loading import add_loading_arguments, add_scan_argument, load


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scan_argument(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of text")
    add_config_argument(parser)
    add_loading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..job.forecast import forecast, quick_findings
    from ..options import Options

    apply_config(arguments)
    loaded = load(arguments)
    findings = quick_findings(loaded.scan)
    try:
        plan = forecast(loaded.scan, Options())
    except InputError as error:  # the scan was read, so say what is in it all the same
        plan = {"Refused": str(error)}
    if arguments.json:
        print(
            json.dumps(
                loaded.facts | {"assumptions": loaded.assumptions, "findings": findings, "plan": plan},
                indent=2,
            )
        )
        return
    for label, text in describe(loaded.facts).items():
        print(f"{label:<12}{text}")
    in_the_job = "The instrument, as `reconstruct` would find it in the first turns"
    for title, sentences in {
        "Assumptions": loaded.assumptions,
        in_the_job: findings or ["Nothing to correct."],
    }.items():
        print(f"\n{title}")
        for sentence in sentences:
            print(
                "  - "
                + "\n    ".join(textwrap.wrap(sentence, 106, break_long_words=False, break_on_hyphens=False))
            )
    print("\nPlan at the defaults (`reconstruct --dry-run` also estimates the time)")
    for label, text in plan.items():
        print(f"{label:<12}{text}")


def describe(facts: dict[str, Any]) -> dict[str, str]:
    def by(name: str, joint: str = " x ") -> str:
        return joint.join(f"{value:.7g}" for value in facts[name])

    beam = facts["beam"]
    if beam == "cone":
        beam += (
            f", source to axis {facts['source_to_axis']:g} mm, to detector {facts['source_to_detector']:g} mm"
        )
    return {
        "Scan": f"{facts['path']} ({facts['format']})",
        "Stored": f"{by('stored_shape')} (view, row, column), {facts['dtype']} {facts['values']}",
        "Flats": str(facts["flats"]),
        "Darks": str(facts["darks"]),
        "Views": f"{facts['views']} of {facts['rows']} x {facts['columns']} pixels of {by('pixel_size')} mm",
        "Angles": f"{by('angle_range', ' to ')} degrees",
        "Times": f"{facts['times']}, from {by('time_range', ' to ')}",
        "Beam": beam,
        "Axis": "not a circular scan" if facts["center"] is None else f"column {facts['center']:g}",
        "Volume": f"{by('volume_shape')} (z, y, x) voxels of {by('voxel_size')} mm",
    }
