"""Every public function, class, method and property has an example in its docstring, and the example runs."""

import doctest
import inspect

import numpy as np
import pytest

import redpsm3d as rp

PUBLIC = [name for name in rp.__all__ if callable(getattr(rp, name))]


def documented_parts(name):
    """The function; or the class, and then its methods and properties."""
    value = getattr(rp, name)
    members = (
        [member for member in vars(value) if not member.startswith("_")] if inspect.isclass(value) else []
    )
    return {name: value} | {f"{name}.{member}": getattr(value, member) for member in members}


@pytest.mark.filterwarnings("error::redpsm3d.InputWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = {"np": np, "rp": rp}
    for part, value in documented_parts(name).items():
        example = doctest.DocTestParser().get_doctest(value.__doc__ or "", known, part, None, 0)
        assert any(step.want for step in example.examples), f"{part} has no example that shows its answer"
        output = []
        outcome = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(
            example, out=output.append, clear_globs=False
        )
        assert not outcome.failed, "".join(output)
        if part == name:  # a method's example goes on from its class's
            known = example.globs
