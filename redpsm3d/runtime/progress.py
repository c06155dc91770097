"""What a job tells its user, on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Reporter:
    enabled: bool

    def say(self, message: str) -> None:
        if self.enabled:
            print(message, file=sys.stderr, flush=True)

    @contextmanager
    def bar(self, done: int, total: int) -> Iterator[Any]:
        """A tqdm bar over iterations. In a log file it is redrawn seldom."""
        from tqdm.auto import tqdm

        pause = 0.1 if sys.stderr.isatty() or "ipykernel" in sys.modules else 5
        with tqdm(
            initial=done, total=total, desc="Reconstructing", disable=not self.enabled, mininterval=pause
        ) as bar:
            yield bar
