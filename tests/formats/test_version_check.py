"""CI's check that a new format comes with a new version."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECK = Path(__file__).resolve().parents[2] / ".ci" / "check_version.py"


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_new_format_fails_until_the_version_is_raised(tmp_path):
    def passes_with(name, text):
        (tmp_path / "redpsm3d" / name).write_text(text)
        who = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["add", "."], [*who, "commit", "-m", name]):
            subprocess.run(["git", *command], cwd=tmp_path, check=True, capture_output=True)
        return subprocess.run([sys.executable, CHECK], cwd=tmp_path, capture_output=True).returncode == 0

    subprocess.run(["git", "init", tmp_path], check=True, capture_output=True)
    (tmp_path / "redpsm3d").mkdir()
    (tmp_path / "redpsm3d" / "saved.py").write_text("FORMAT_VERSION = 1\n")
    assert passes_with("_version.py", "__version__ = '1'\n")
    assert passes_with("other.py", "")
    assert not passes_with("saved.py", "FORMAT_VERSION = 2\n")
    assert passes_with("_version.py", "__version__ = '2'\n")
