"""Describe all that users can call, as plain data. public_surface.json is this for the release at b88cd13.

    PYTHONPATH=RELEASE:RELEASE/kernels python -P tests/public_surface.py > tests/public_surface.json

Write that file again only from a later release, which then promises its own additions too.
"""

import argparse
import dataclasses
import inspect
import json
import re
from functools import partial

import numpy as np

import redpsm3d as rp
from redpsm3d.cli import build_parser
from redpsm3d.options import Options

OPERATORS = ("__len__", "__getitem__", "__eq__")


def signature_of(function):
    return {
        name: {"kind": parameter.kind.name}
        | ({} if parameter.default is parameter.empty else {"default": parameter.default})
        for name, parameter in inspect.signature(function).parameters.items()
    }


def members_of(instance):
    names = [name for name in dir(instance) if not name.startswith("_")]
    return names + [name for name in OPERATORS if name in vars(type(instance))]


def choices_of(call, name):
    """Those that the error lists when the argument is none of them."""
    try:
        call(**{name: "?"})
    except rp.InputError as error:
        listed = re.search(r"must be (?:one of )?(.*), not '\?'", str(error))[1]
        return re.split(", | or ", listed.replace("'", ""))
    raise AssertionError(f"{name} accepts anything")


def describe_choices(geometry):
    options = [
        field.name for field in dataclasses.fields(Options) if isinstance(field.metadata["kind"], tuple)
    ]
    calls = {
        "reconstruct": (partial(rp.reconstruct, None), options),
        "load_scan": (partial(rp.load_scan, "none"), ["angle_unit", "values", "rings", "drift", "zingers"]),
        "export": (partial(rp.export, "none", "none.tif"), ["format", "quantity", "time_unit"]),
        "compare": (partial(rp.compare, None, None), ["ssim"]),
        "train": (partial(rp.train, None, "none.safetensors"), ["mode", "predict", "device"]),
        "project": (partial(rp.project, np.ones(geometry.volume_shape), geometry), ["device"]),
        "Geometry.from_vectors": (partial(rp.Geometry.from_vectors, geometry.vectors, 8, 8), ["mode"]),
    }
    return {
        f"{function}({name})": choices_of(call, name)
        for function, (call, names) in calls.items()
        for name in names
    }


def describe_command(parser):
    """Its positional arguments and its flags, in the form of a signature."""
    return {
        name: {
            "kind": "KEYWORD_ONLY" if action.option_strings else "POSITIONAL_ONLY",
            "values": action.nargs,
        }
        | ({} if action.required else {"default": action.default})
        | ({"choices": list(action.choices)} if action.choices else {})
        for action in parser._actions
        for name in action.option_strings or [action.dest]
    }


def describe_commands():
    parser = build_parser()
    (commands,) = (
        action.choices for action in parser._actions if isinstance(action, argparse._SubParsersAction)
    )
    return {"redpsm3d": describe_command(parser)} | {
        f"redpsm3d {name}": describe_command(command) for name, command in commands.items()
    }


def describe():
    geometry = rp.Geometry.parallel(rp.golden_angles(16), (1, 8))
    scan = rp.Scan(rp.project(np.eye(8), geometry), geometry)
    result = rp.reconstruct(scan, rank=1, motion="off", denoiser="tv", iterations=1, progress=False)
    scores = rp.compare(result, result, progress=False)
    instances = {type(one).__name__: one for one in (geometry, scan, result, rp.assess_denoiser("tv"))}

    public = {name: getattr(rp, name) for name in rp.__all__}
    callables = {name: value for name, value in public.items() if inspect.isfunction(value)}
    callables |= {"Geometry": rp.Geometry, "Scan": rp.Scan}  # users never construct a Result
    for kind, instance in instances.items():
        members = {f"{kind}.{name}": getattr(instance, name) for name in members_of(instance)}
        callables |= {
            name: value for name, value in members.items() if inspect.ismethod(value) and "__" not in name
        }
    options = {
        field.name: {"kind": "KEYWORD_ONLY", "default": field.default}
        for field in dataclasses.fields(Options)
    }
    return {
        "names": {
            "redpsm3d": sorted(public),
            **{kind: members_of(instance) for kind, instance in instances.items()},
            **{
                f"bases of {name}": [base.__name__ for base in public[name].__mro__]
                for name in ("InputError", "InputWarning")
            },
            "keys of Result.settings": list(result.settings),
            "keys of Result.history": list(result.history[0]),
            "keys of compare": list(scores),
            "keys of compare's by_time": list(scores["by_time"]),
            **describe_choices(geometry),
        },
        "signatures": {
            **{name: signature_of(value) for name, value in callables.items()},
            "options of reconstruct": options,
            **describe_commands(),
        },
    }


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1))
