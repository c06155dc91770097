"""Driving a page in a real Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --virtual-time-budget=3000 --window-size=1200,1600 --dump-dom"
)
_PROBE = """<script>
const seen = {errors: []};
onerror = (message) => seen.errors.push(message);
addEventListener("load", () => setTimeout(() => {
  seen.broken = [...document.images].filter((image) => !image.naturalWidth).length;
  seen.overflows = document.documentElement.scrollWidth > innerWidth;
  setTimeout(() => (document.title = JSON.stringify(seen)), 1000);
  STEPS
}));
</script></body>"""


def driven(text, steps, folder):
    """What these ``steps`` of JavaScript leave in ``seen``, on a page that has no error, gap or overflow."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("there is no Chromium on PATH")
    (page := folder / "driven.html").write_text(
        text.replace("</body>", _PROBE.replace("STEPS", steps)), "utf-8"
    )
    flags = _FLAGS + " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *flags.split(),
        f"--user-data-dir={folder / 'user'}",
        f"--screenshot={folder / 'page.png'}",
    ]
    done = subprocess.run(
        [*command, page.as_uri()], capture_output=True, encoding="utf-8", timeout=120, check=True
    )
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", done.stdout)[1]))
    assert [seen[key] for key in ("errors", "broken", "overflows")] == [[], 0, False]
    return seen
