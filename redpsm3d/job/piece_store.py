"""What pieces leave in the store until their slab is committed, so that any worker can solve any of them.

A piece writes its frames to the result, but for those that the window before it fades into. That head, and its own
tail, wait in its folder. Whichever neighbour finishes last joins them. Every step can safely run twice.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..runtime.scheduling import Runner
from ..solver.local.pieces import FADE, Pieces
from ..storage.arrays import ChunkedArray, read_json, write_json
from ..storage.stores import DamagedStore
from ..storage.tiling import Region, shape_of, split, whole, within

_CHUNK_EDGE, _THICKEST_CHUNK, _CHUNK_SLICES = 128, 24, 16


def result_layout(pieces: Pieces) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shape, and chunks that no two pieces share."""
    slices, *plane = shape_of((pieces.slabs[0].core, *pieces.box[1:]))
    if slices > _THICKEST_CHUNK and len(pieces.slabs) == 1:
        slices = -(-slices // -(-slices // _CHUNK_SLICES))
    elif slices > _THICKEST_CHUNK and not slices % _CHUNK_SLICES:
        slices = _CHUNK_SLICES
    knots = FADE if pieces.windows > 1 and not pieces.window % FADE else pieces.window
    chunks = (knots * pieces.parts, slices, *(-(-n // -(-n // _CHUNK_EDGE)) for n in plane))
    return (pieces.knots * pieces.parts, *shape_of(pieces.box)), chunks


@dataclass(frozen=True)
class Placed:
    """An array that holds this ``region`` of the result, and may reach beyond it."""

    array: ChunkedArray
    region: Region

    def read(self, region: Region) -> Any:
        return self.array.read(within(region, self.region))

    def is_sound(self, region: Region) -> bool:
        try:
            for chunk in split(region, self.array.chunks):
                self.read(chunk)
        except DamagedStore:
            return False
        return True


def _copy(source: Placed, target: Placed, chunks: list[Region], index: int) -> None:
    values = np.require(source.read(chunks[index]), requirements="O")
    target.array.write(within(chunks[index], target.region), values)


def _fade(
    tail: Placed, head: Placed, parts: int, out: ChunkedArray, chunks: list[Region], index: int
) -> None:
    values, earlier = np.array(head.read(chunks[index])), tail.read((tail.region[0], *chunks[index][1:]))
    for channel, (frame, old) in enumerate(zip(values, earlier, strict=False)):
        frame += np.float32(1 - (channel // parts + 1) / (FADE + 1)) * (old - frame)
    out.write(chunks[index], values)


@dataclass(frozen=True)
class PieceStore:
    pieces: Pieces
    out: ChunkedArray

    @property
    def _root(self) -> str:
        return f"{self.out.name.rpartition('/')[0]}/pieces"

    def folder(self, index: int) -> str:
        return f"{self._root}/{index}"

    def note(self, index: int, name: str) -> dict[str, Any] | None:
        return read_json(self.out.store, f"{self.folder(index)}/{name}.json")

    def leave_note(self, index: int, name: str, content: dict[str, Any]) -> None:
        write_json(self.out.store, f"{self.folder(index)}/{name}.json", content)

    def in_result(self, channels: slice, box: Region) -> Region:
        return (channels, *within(box, self.pieces.box))

    def _parts(self, index: int) -> dict[str, Placed]:
        """Where the head, the body and the tail go."""
        piece, out = self.pieces[index], self.out
        (core, slices), fading = piece.core, piece.fading
        body = slice(min(core.start + out.chunks[0] * bool(core.start), core.stop), core.stop)
        found = {}
        for name, channels in (("head", slice(core.start, body.start)), ("body", body), ("tail", fading)):
            region, key = (
                self.in_result(channels, (slices, *self.pieces.box[1:])),
                f"{self.folder(index)}/{name}",
            )
            if channels.stop > channels.start:
                chunks = (shape_of(region)[0], *out.chunks[1:])
                own = ChunkedArray(out.store, key, shape_of(region), chunks, checksummed=True)
                found[name] = Placed(out if name == "body" else own, region)
        return found

    def _target(self, part: Placed) -> Placed:
        return Placed(self.out, whole(self.out.shape)) if part.array is self.out else part

    def write(self, index: int, solved: Placed, runner: Runner) -> None:
        for part in self._parts(index).values():
            chunks = split(part.region, part.array.chunks)
            runner.map(partial(_copy, solved, self._target(part), chunks), len(chunks))

    def is_sound(self, index: int) -> bool:
        return all(self._target(part).is_sound(part.region) for part in self._parts(index).values())

    def join(self, index: int, runner: Runner) -> None:
        """Fade into this piece from the one before, if both are solved and nobody has yet."""
        if not index % self.pieces.windows or self.note(index, "joined"):
            return
        if self.note(index - 1, "solved") and self.note(index, "solved"):
            tail, head = self._parts(index - 1)["tail"], self._parts(index)["head"]
            chunks = split(head.region, self.out.chunks)
            runner.map(partial(_fade, tail, head, self.pieces.parts, self.out, chunks), len(chunks))
            self.leave_note(index, "joined", {"from": index - 1})

    def forget(self, slab: int | None = None) -> None:
        """What the pieces of one slab have left, or of all."""
        for name in [self._root] if slab is None else map(self.folder, self.pieces.of_slab(slab)):
            self.out.store.delete(name)
