"""Which stored parts of a job are lost or damaged, so that running it again solves those anew."""

from dataclasses import dataclass, replace
from functools import partial

from ..runtime.scheduling import Runner
from ..storage.arrays import ChunkedArray
from ..storage.results import Record
from ..storage.stores import UNFINISHED_PREFIX, DamagedStore, Store


@dataclass(frozen=True)
class Damage:
    slabs: tuple[int, ...] = ()
    """That can be solved again in their places."""
    is_total: bool = False

    def __bool__(self) -> bool:
        return self.is_total or bool(self.slabs)

    def in_words(self) -> str:
        which = (
            "It is solved anew" if self.is_total else f"{len(self.slabs)} of its slabs will be solved again"
        )
        return f"has lost or damaged chunks. {which}, with the same settings."

    def forgotten(self, record: Record) -> Record:
        """Without what cannot be mended in its place."""
        if not self.is_total:
            return record
        return replace(record, generation=None, iteration=0, history=[], slabs=None, finished=False)


def _is_sound(array: ChunkedArray, chunks: list[int], index: int) -> bool:
    try:
        array.read(array.grid[chunks[index]])
    except DamagedStore:
        return False
    return True


def _damaged(array: ChunkedArray, runner: Runner, slices: int | None = None) -> list[int]:
    """The numbers of such chunks, among the first ``slices``."""
    chunks = [at for at, chunk in enumerate(array.grid) if slices is None or chunk[1].start < slices]
    sound = runner.map(partial(_is_sound, array, chunks), len(chunks))
    return [at for at, is_sound in zip(chunks, sound, strict=True) if not is_sound]


def find_damage(store: Store, record: Record, iterations: int, runner: Runner) -> Damage:
    """In all that a job of so many ``iterations`` would keep or go on from."""
    piece, slabs = (record.settings or {}).get("piece"), record.slabs
    in_slabs = bool(piece)
    generation, slices = record.generation, None
    if slabs and slabs["iterations"] == iterations:
        generation, slices = slabs["generation"], slabs["slices"]
    elif in_slabs and (slabs or record.iterations != iterations):
        return Damage()
    if generation is None or slices == 0:
        return Damage()
    names = {"spatial", "view_residuals"} if generation == record.generation else {"spatial"}
    if not in_slabs:
        stored = {
            name for name in store.names(generation) if not name.startswith(("zarr", UNFINISHED_PREFIX))
        }
        names |= stored & {"temporal"} if record.finished else stored  # sound frames are not given up
    try:
        arrays = {name: ChunkedArray.open(store, f"{generation}/{name}") for name in names}
    except DamagedStore:
        return Damage(is_total=True)
    spatial = arrays.pop("spatial") if in_slabs else None
    if any(_damaged(array, runner) for array in arrays.values()):
        return Damage(is_total=True)
    if spatial is None or not piece:
        return Damage()
    lost = {spatial.grid[at][1].start // piece[1] for at in _damaged(spatial, runner, slices)}
    return Damage(tuple(sorted(lost)))
