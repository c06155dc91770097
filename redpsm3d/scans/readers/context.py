"""What a step of preparation knows of the scan."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ...errors import InputError
from ..preparation.drift import Drift, find_drift
from ..preparation.flatfield import Calibrations
from ..preparation.frames import Image, sampled_indices, sampled_rows
from ..preparation.survey import Survey
from .options import flag
from .placement import Placement
from .raw_scan import Notes, RawScan

_SURVEY_VIEWS = 64


@dataclass(frozen=True, eq=False)
class Context:
    found: RawScan
    calibrations: Calibrations
    placement: Placement
    views: range
    """Those that are used."""
    options: dict[str, Any]
    """Of all steps."""
    notes: Notes

    def require_real(self, option: str) -> None:
        if self.found.frames.dtype.kind == "c":
            raise InputError(f"{self.found.name} holds complex numbers. Leave out {flag(option)}.")

    def is_on(self, switch: str) -> bool:
        """Line integrals were prepared by someone else, so 'auto' leaves them alone."""
        if wanted := self.options[switch] == "on" or (
            self.options[switch] == "auto" and bool(self.calibrations)
        ):
            self.require_real(switch)
        return wanted

    @cached_property
    def sample(self) -> tuple[Survey, Image]:
        """A few rows, and those of some views from all over the scan."""
        count, height, columns = self.found.frames.shape
        survey = Survey.of(self.found.frames, sampled_rows(range(height), columns), self.calibrations)
        return survey, survey.read(sampled_indices(count, _SURVEY_VIEWS))

    @cached_property
    def drift(self) -> tuple[Drift | None, str]:
        """What the air beside the sample shows, and a sentence about it."""
        return find_drift(*self.sample, always=self.options["drift"] == "on")
