"""A movie of one slice."""

import math
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from ...errors import InputError
from ...model.motion.strain import equivalent_strain
from ..budget import Budget
from ..excerpt import Excerpt
from ..grey_levels import grey_limits, to_grey

VOXEL_BYTES = 32
_SMALLEST_EDGE, _LARGEST_EDGE = 384, 2048  # pixels
_CAPTION = 24  # pixels
_PILLOW: dict[str, dict[str, Any]] = {
    "gif": {"format": "GIF"},
    "apng": {"format": "PNG"},
    "webp": {"format": "WEBP", "lossless": True, "method": 1},
}


def ffmpeg() -> str:
    try:
        import imageio_ffmpeg

        return str(imageio_ffmpeg.get_ffmpeg_exe())
    except (ImportError, RuntimeError):
        raise InputError(
            "MP4 needs ffmpeg: run 'pip install imageio-ffmpeg', or write a .webp, .gif or .apng."
        ) from None


@dataclass(frozen=True)
class Film:
    excerpt: Excerpt
    """One voxel thick along ``normal``."""
    normal: int

    @classmethod
    def of(cls, excerpt: Excerpt) -> "Film":
        """A region that is not a slice gives its middle slice across z."""
        if 1 in excerpt.shape:
            return cls(excerpt, excerpt.shape.index(1))
        middle = excerpt.box[0].start + excerpt.shape[0] // 2
        return cls(replace(excerpt, box=(slice(middle, middle + 1), *excerpt.box[1:])), 0)

    @property
    def size(self) -> tuple[int, int]:
        """Width and height in square pixels, even as H.264 needs. Small slices are enlarged."""
        voxel = np.delete(self.excerpt.result.geometry.voxel_size, self.normal)
        extent = np.delete(self.excerpt.shape, self.normal) * voxel / voxel.min()
        zoom = min(math.ceil(_SMALLEST_EDGE / extent.max()), _LARGEST_EDGE / extent.max())
        height, width = (2 * math.ceil(round(edge * zoom) / 2) or 2 for edge in extent)
        return width, height

    def held_bytes(self, kind: str) -> int:
        """Pillow keeps every frame and a copy of it; ffmpeg keeps a few dozen, in a process of its own."""
        pixels = self.size[0] * (self.size[1] + _CAPTION)
        working = 2 * math.prod(self.excerpt.shape) + 40 * pixels
        return working + ((48 << 20) + 60 * pixels if kind == "mp4" else 3 * pixels * len(self.excerpt.times))

    def _values(self, frame: int, piece: tuple[slice, ...]) -> NDArray[np.float32]:
        values = self.excerpt.read(frame, piece)
        if self.excerpt.quantity == "strain":
            return equivalent_strain(values)
        return values[0] if len(values) == 1 else np.linalg.norm(values, axis=0)

    def limits(self, budget: Budget) -> tuple[float, float]:
        step = max(math.prod(self.excerpt.shape) >> 16, 1) | 1
        return grey_limits(
            self._values(frame, piece).ravel()[::step].copy()
            for frame in np.unique(np.linspace(0, len(self.excerpt.times) - 1, 5).astype(int))
            for piece in budget.tiles(self.excerpt.shape)
        )

    def images(self, limits: tuple[float, float], budget: Budget) -> Iterator[Image.Image]:
        from tqdm.auto import tqdm

        excerpt, (width, height), font = self.excerpt, self.size, ImageFont.load_default(14)
        grey, times = np.empty(excerpt.shape, np.uint8), excerpt.times
        gap = np.ptp(times) / len(times) or max(abs(times[0]), 1) / 100
        decimals = max(-math.floor(math.log10(gap)), 0) + 1
        for frame, time in enumerate(tqdm(times, "Rendering", disable=not budget.progress or None, delay=1)):
            for piece in budget.tiles(excerpt.shape):
                grey[piece] = to_grey(self._values(frame, piece), limits)
            picture = Image.fromarray(grey.squeeze(self.normal))
            resample = Image.Resampling.BOX if picture.width > width else Image.Resampling.NEAREST
            image = Image.new("L", (width, height + _CAPTION))
            image.paste(picture.resize((width, height), resample))
            caption = f"t = {time:.{decimals}f} {excerpt.time_unit or ''}"
            ImageDraw.Draw(image).text((6, height + 4), caption, 220, font)
            yield image


def write_video(
    film: Film, path: Path, kind: str, fps: float, limits: tuple[float, float] | None, budget: Budget
) -> None:
    images = film.images(limits or film.limits(budget), budget)
    if kind != "mp4":
        first, *rest = images
        first.save(
            path, save_all=True, append_images=rest, duration=round(1000 / fps), loop=0, **_PILLOW[kind]
        )
        return
    width, height = film.size
    source = f"-f rawvideo -pix_fmt gray -s {width}x{height + _CAPTION} -r {fps} -i -"
    encoding = "-c:v libx264 -preset veryfast -threads 1 -crf 16 -pix_fmt yuv420p -movflags +faststart -f mp4"
    command = [ffmpeg(), "-v", "error", *source.split(), *encoding.split(), str(path)]
    # Not imageio_ffmpeg.write_frames, which ignores the exit status: a full disk would pass for success.
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        assert process.stdin is not None
        for image in images:
            process.stdin.write(image.tobytes())
    if process.returncode:
        raise OSError(f"ffmpeg failed with status {process.returncode}; its own message is above.")
