"""How large a piece of a frame may be, and how many are worked on at once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from ..errors import InputError
from ..options import format_size, parse_size
from ..runtime.budget import PROCESS_BYTES, MiB, default_budget
from ..runtime.scheduling import available_cores, local_threads
from ..storage.tiling import Grid

T = TypeVar("T")

_SMALLEST, _LARGEST = 1 << 16, 1 << 20  # voxels in a piece
_TASKS_A_STEP = 16  # for each thread, between updates of the progress bar


def room_in(memory: Any, needed: int, remedy: str = "") -> int:
    """The bytes that the budget ``memory`` leaves beside the process itself: at least ``needed``."""
    total, least = default_budget() if memory is None else parse_size(memory), PROCESS_BYTES + needed
    if total < least:
        raise InputError(
            f"This needs at least {format_size(math.ceil(least / MiB) * MiB)} of memory, but the budget "
            f"is {format_size(total)}. Raise memory{remedy}."
        )
    return total - PROCESS_BYTES


@dataclass(frozen=True)
class Budget:
    voxels: int
    threads: int
    progress: bool

    @classmethod
    def of(
        cls, memory: Any, voxel_bytes: int, task_bytes: int, progress: bool, held: int = 0, remedy: str = ""
    ) -> "Budget":
        """A task takes ``task_bytes``, and ``voxel_bytes`` a voxel. ``held`` bytes are taken throughout."""
        room = room_in(memory, held + task_bytes + voxel_bytes * _SMALLEST, remedy) - held
        voxels = min((room - task_bytes) // voxel_bytes, _LARGEST)
        return cls(voxels, min(room // (task_bytes + voxel_bytes * voxels), available_cores()), progress)

    def tiles(self, shape: Sequence[int], halo: Sequence[int] | None = None) -> Grid:
        """Boxes near to cubes that fit with their halo."""
        box, extra = list(shape), halo or [0] * len(shape)
        while (
            math.prod(min(edge + 2 * wide, size) for edge, wide, size in zip(box, extra, shape, strict=True))
            > self.voxels
            and max(box) > 1
        ):
            box[box.index(max(box))] = -(-max(box) // 2)
        return Grid(tuple(shape), tuple(box))

    def run(
        self, task: Callable[[int], T], count: int, label: str, take: Callable[[T], None] = lambda _: None
    ) -> None:
        """Run ``task(0)`` to ``task(count - 1)``, and pass their answers to ``take`` in that order."""
        from tqdm.auto import tqdm

        step = _TASKS_A_STEP * self.threads
        with (
            local_threads(self.threads) as runner,
            tqdm(total=count, desc=label, disable=None if self.progress else True, delay=1) as bar,
        ):
            for start in range(0, count, step):
                answers = runner.map(lambda index: task(start + index), min(step, count - start))  # noqa: B023
                for answer in answers:
                    take(answer)
                bar.update(len(answers))
