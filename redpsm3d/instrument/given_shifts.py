"""Shifts that the user has measured."""

import hashlib
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ..checks import finite_array
from ..errors import InputError

_NAMES = (
    re.compile(r"row|vert|(?<![a-z])d?[yzv](?![a-z])", re.I),
    re.compile(r"col|horiz|(?<![a-z])d?[xu](?![a-z])", re.I),
)


def _in_table(path: Path) -> Doubles:
    from ..scans.readers.text_files.rows import counts_rows
    from ..scans.readers.text_files.tables import read_table

    table = read_table(path)
    rows, columns = (table.named(name) for name in _NAMES)
    places = list(table.columns)
    places = places[len(places) > 1 and counts_rows(table.columns[places[0]]) :]
    if len(columns) == 1 and len(rows) <= 1:
        places = rows + columns
    elif len(rows) == 1 and len(places) == 1:
        return table.whole(rows[0], "shift")[:, None] * (1, 0)
    return np.column_stack([table.whole(place, "shift") for place in places])


def given_shifts(option: Any, shape: tuple[int, int, int]) -> Doubles | None:
    """``(view, 2)`` for projections of this ``shape``, unless the option is ``auto`` or ``off``."""
    if isinstance(option, str) and option in ("auto", "off"):
        return None
    name, values = "shifts", option
    if isinstance(option, str | os.PathLike):
        if not (path := Path(option).expanduser()).is_file():
            raise InputError(f"shifts must be auto, off, a file or an array, and there is no file {path}.")
        try:
            name, values = (
                str(path),
                np.load(path, allow_pickle=False) if path.suffix.lower() == ".npy" else _in_table(path),
            )
        except (EOFError, OSError, ValueError) as error:
            raise (
                error if isinstance(error, InputError) else InputError(f"{path} cannot be read: {error}")
            ) from None
    shifts = finite_array(values, name)
    if shifts.shape not in ((shape[0],), (shape[0], 1), (shape[0], 2)):
        raise InputError(
            f"{name} has shape {shifts.shape}, but there are {shape[0]} views. Give each view's shift in columns, "
            "or in rows and columns."
        )
    shifts = shifts if shifts.size == 2 * shape[0] else shifts.reshape(-1, 1) * (0, 1)
    if (np.abs(shifts).max(axis=0) > np.divide(shape[1:], 2) * (shape[1] > 1, 1)).any():
        raise InputError(
            f"{name} moves a view by over half of its {shape[1]} x {shape[2]} pixels. Give them in pixels."
        )
    return shifts


def identity(option: Any, shape: tuple[int, int, int]) -> str:
    """Changes when the shifts do. Their file may move."""
    shifts = given_shifts(option, shape)
    return (
        str(option)
        if shifts is None
        else f"sha256:{hashlib.sha256((shifts + 0.0).tobytes()).hexdigest()[:16]}"
    )
