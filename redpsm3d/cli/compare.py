"""Score a result against a reference: PSNR, SSIM, MAE and HFEN, overall and against time."""

import argparse
import json
import math
from typing import Any

_ROWS = 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a result, or an array as below")
    parser.add_argument(
        "reference",
        metavar="REFERENCE",
        help="a result, or a (t, z, y, x) array: .npy, .npz (its 'truth'), Zarr or TIFF",
    )
    parser.add_argument("--json", action="store_true", help="print every frame's scores too, as JSON")
    parser.add_argument(
        "--times",
        metavar="A,B,C|A:B",
        help="those of the array's frames (default: the result's measured times)",
    )
    parser.add_argument(
        "--ssim",
        choices=("frames", "paper"),
        default="frames",
        help="the mean over frames (the default), or with a window across time as in the RED-PSM paper",
    )
    parser.add_argument("--memory", metavar="SIZE", help="the budget, such as 4GiB")


def _finite(value: Any) -> Any:
    """JSON has no infinity, which is the PSNR of equal frames."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return value if math.isfinite(value) else None


def _row(label: str, psnr: float, ssim: float, mae: float, hfen: float) -> str:
    return f"{label:>12}{psnr:11.2f}{ssim:9.4f}{mae:12.3e}{hfen:11.4g}"


def run(arguments: argparse.Namespace) -> None:
    from ..results.compare.compare import compare

    scores = compare(
        arguments.result,
        arguments.reference,
        times=arguments.times,
        ssim=arguments.ssim,
        memory=arguments.memory,
    )
    if arguments.json:
        print(json.dumps(_finite(scores), indent=1))
        return
    names, by_time = ("psnr", "ssim", "mae", "hfen"), scores["by_time"]
    count = len(by_time["time"])
    print(f"{'time':>12}{'PSNR (dB)':>11}{'SSIM':>9}{'MAE':>12}{'HFEN':>11}")
    for frame in sorted({round(row * (count - 1) / (_ROWS - 1)) for row in range(_ROWS)}):
        print(_row(f"{by_time['time'][frame]:.6g}", *(by_time[name][frame] for name in names)))
    print(_row("overall", *(scores[name] for name in names)))
    if count > _ROWS:
        print(f"Overall is of all {count} frames; --json lists each.")
