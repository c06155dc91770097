"""Check that constraints.txt can be met, bare and with each extra, on the machines that users have.

    python .ci/resolve_constraints.py [CONSTRAINTS]

An install shows this only for the PyTorch that it happens to find, and a CPU build needs none of the NVIDIA
packages that the usual one pins. ``torch===VERSION`` selects the usual one. uv reads only the wheels' metadata.
"""

import re
import subprocess
import sys
import tomllib
from itertools import product
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
PLATFORMS = ("x86_64-manylinux_2_28", "x86_64-pc-windows-msvc")
PYTHON = "3.11"


def failure(constraints: Path, platform: str, extra: str | None) -> str | None:
    """The resolver's explanation, if there is no solution."""
    (torch,) = re.findall(r"^torch==(\S+)", constraints.read_text(), re.MULTILINE)
    command = [sys.executable, "-m", "uv", "pip", "compile", "--quiet", str(PROJECT), "-"]
    command += ["--constraints", str(constraints), "--python-version", PYTHON, "--python-platform", platform]
    command += ["--extra", extra] if extra else []
    done = subprocess.run(command, input=f"torch==={torch}", capture_output=True, text=True)
    return done.stderr if done.returncode else None


def main() -> None:
    constraints = Path(sys.argv[1]) if sys.argv[1:] else PROJECT.with_name("constraints.txt")
    extras = tomllib.loads(PROJECT.read_text(encoding="utf-8"))["project"]["optional-dependencies"]
    for platform, extra in product(PLATFORMS, [None, *extras]):
        if (reason := failure(constraints, platform, extra)) is not None:
            sys.exit(f"{constraints.name} cannot be met on {platform} with {extra or 'no extra'}:\n{reason}")
    print(f"{constraints.name} resolves on {' and '.join(PLATFORMS)}, bare and with {', '.join(extras)}.")


if __name__ == "__main__":
    main()
