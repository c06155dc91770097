"""Reconstruct a volume for every instant of a scan. Running it again resumes."""

import argparse

from .config import add_config_argument, apply_config
from .loading import add_loading_arguments, add_scan_argument, load
from .options import add_solver_arguments, solver_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scan_argument(parser)
    parser.add_argument(
        "result", metavar="RESULT", help="a new folder or URL, or this job's own to continue it"
    )
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="print the plan, then estimate its time, and write nothing",
    )
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    add_config_argument(parser)
    add_solver_arguments(parser)
    add_loading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..job.checkpoints import check_ownership
    from ..job.forecast import forecasts
    from ..job.reference.opening import with_open_reference
    from ..job.run import run_job
    from ..runtime.progress import Reporter
    from ..storage.stores import open_store
    from .loading import source_of

    apply_config(arguments)
    options, reporter = solver_options(arguments), Reporter(not arguments.quiet)
    check_ownership(open_store(arguments.result))
    reporter.say(f"Opening {', '.join(arguments.scan[:2])}" + " and more" * (len(arguments.scan) > 2))
    loaded = load(
        arguments, **{"rings": "off"} if arguments.dry_run else {}
    )  # they take long, and change no cost
    for assumption in loaded.assumptions:
        if assumption not in loaded.warned:
            reporter.say(assumption)
    source = source_of(arguments)
    with with_open_reference(loaded.scan, options, source["options"]) as opened:
        if arguments.dry_run:
            printed: dict[str, str] = {}
            for lines in forecasts(loaded.scan, opened, arguments.result, reporter):
                for label, text in lines.items():
                    if printed.get(label) != text:
                        print(f"{label:<12}{text}", flush=True)
                printed = lines
            return
        result = run_job(loaded.scan, arguments.result, opened, reporter, source)
    reporter.say(f"Done: {result!r}. To look at it: redpsm3d report RESULT")
