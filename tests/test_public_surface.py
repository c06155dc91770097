"""Whatever called the release must still work. Things may be added, but never removed or renamed."""

import json
from pathlib import Path

import pytest
from public_surface import describe, signature_of

from redpsm3d.priors import load_denoiser

RELEASED = json.loads(Path(__file__).with_name("public_surface.json").read_text())
FROM_THE_DATA = (None, "auto")


@pytest.fixture(scope="module")
def present():
    return json.loads(json.dumps(describe()))


def positional(signature):
    return [name for name, argument in signature.items() if argument["kind"].startswith("POSITIONAL")]


def breaks(old, new):
    """The ways in which a call that fits the signature ``old`` could fail with ``new``, or mean something else."""
    if positional(new)[: len(positional(old))] != positional(old):
        yield "the positional arguments have changed"
    for name, argument in new.items():
        is_optional = "default" in argument or argument["kind"].startswith("VAR")
        if name not in old and not is_optional:
            yield f"{name} is new and required"
    for name, was in old.items():
        if (now := new.get(name)) is None:
            yield f"{name} is gone"
            continue
        values = (was.get("values"), "+" if was["kind"] == "POSITIONAL_ONLY" else was.get("values"))
        if now["kind"] not in (was["kind"], "POSITIONAL_OR_KEYWORD") or now.get("values") not in values:
            yield f"{name} is passed in another way"
        if "default" in was and now.get("default", ...) not in (was["default"], *FROM_THE_DATA):
            yield f"{name} has lost its default"
        if "choices" in now and not ("choices" in was and set(was["choices"]) <= set(now["choices"])):
            yield f"{name} has fewer choices"


@pytest.mark.parametrize("owner", RELEASED["names"])
def test_no_name_or_choice_is_gone(present, owner):
    assert set(RELEASED["names"][owner]) <= set(present["names"][owner])


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_every_released_call_still_fits(present, name):
    assert list(breaks(RELEASED["signatures"][name], present["signatures"][name])) == []


@pytest.mark.parametrize("name", ["patch", "image", "tv", "tv-st", "none"])
def test_the_denoisers_keep_their_names(name):
    assert (load_denoiser(name) is None) == (name == "none")


@pytest.mark.parametrize(
    ("changed", "allowed"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: None, True),
        (lambda a=0, b=None, c="auto": None, True),
        (lambda a, b=1: None, False),
        (lambda a, renamed=1, *, c=2: None, False),
        (lambda a, new=0, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, /, b=1, *, c=2: None, False),
        (lambda a, b, *, c=2: None, False),
        (lambda a, b=1, *, c=3: None, False),
        (lambda a, b=1, *, c=2, new: None, False),
    ],
)
def test_additions_pass_and_other_changes_do_not(changed, allowed):
    released = signature_of(lambda a, b=1, *, c=2: None)
    assert any(breaks(released, signature_of(changed))) != allowed
