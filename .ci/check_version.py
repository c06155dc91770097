"""Fail if a stored format's version has changed since the commit that set the package's version.

Otherwise a header could not name its writer, and a cluster would take a worker that reads other formats.
"""

import subprocess
import sys

VERSION = "redpsm3d/_version.py"


def git(*arguments: str) -> str:
    return subprocess.run(["git", *arguments], capture_output=True, text=True, check=True).stdout.strip()


def formats(*commit: str) -> list[str]:
    """The lines that set them, wherever they stand."""
    return sorted(git("grep", "-h", "^FORMAT_VERSION = ", *commit, "--", "redpsm3d").splitlines())


def main() -> None:
    raised = git("log", "-1", "--format=%h", "--", VERSION)
    if not git("status", "--porcelain", VERSION) and formats() != formats(raised):
        sys.exit(
            f"A FORMAT_VERSION has changed since {raised}, which set the version. Raise it in {VERSION}."
        )
    print("The version stands for the present formats.")


if __name__ == "__main__":
    main()
