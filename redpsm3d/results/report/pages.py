"""What the report and the preview share: self-contained HTML pages, which replace only a page of ours."""

import io
import os
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..._version import __version__
from ...errors import InputError
from ..drafts import destination, drafted
from .charts import data_url

_SIGNATURE = b'<meta name="generator" content="redpsm3d '


def is_our_page(path: Path) -> bool:
    with path.open("rb") as file:
        return _SIGNATURE in file.read(512)


def page_destination(path: str | os.PathLike[str]) -> Path:
    if (target := destination(path, is_our_page)).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{target} must end in .html, or browsers will not show it.")
    return target


def png(pixels: NDArray[np.uint8]) -> str:
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "PNG")
    return data_url("png", file.getvalue())


def write_page(target: Path, template: str, **values: Any) -> None:
    def source(name: str) -> str:
        return (files(__package__) / "page" / name).read_text(encoding="utf-8")

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(source),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["percent"] = "{:.2%}".format
    environment.filters["number"] = "{:.4g}".format
    page = environment.get_template(template).render(version=__version__, **values)
    with drafted(target, is_our_page) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
