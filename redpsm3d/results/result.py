"""A reconstruction, as users see it."""

import copy
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from ..errors import InputError, InputWarning
from ..geometry.geometry import Geometry, cropped_volume
from ..model.motion.field import stored_motion
from ..model.motion.strain import green_lagrange
from ..model.temporal import IDENTITY, Clock, TemporalBasis
from ..scans.blocks import parts_of
from ..scans.saved import read_acquisition
from ..scans.scan import Scan
from ..storage.arrays import ChunkedArray, read_table
from ..storage.results import Record
from ..storage.stores import DamagedStore, Store, open_store
from ..storage.tiling import Region, choose_box, index_box, shape_of, split, whole, within
from .movie import Cropped, Movie

if TYPE_CHECKING:
    from ..instrument.calibration import Calibration
    from .measures.frames import Frames
    from .measures.residuals import Residuals
    from .measures.tracking import Tracking

T = TypeVar("T")

_STRAIN_PIECE = (16, 96, 96)


def stored_clock(store: Store, record: Record, instants: Doubles) -> Clock:
    return Clock(instants, read_table(store, "phases")) if record.has_phases else Clock.by_steps(instants)


class Result:
    """A volume for every instant, rendered on demand. ``reconstruct`` and ``open_result`` make one.

    Example:
        >>> geometry = rp.Geometry.parallel(rp.golden_angles(24), (1, 16))
        >>> scan = rp.Scan(rp.project(np.ones((1, 16, 16)), geometry), geometry)
        >>> result = rp.reconstruct(scan, rank=2, motion="off", iterations=3, progress=False)
        >>> result
        Result(24 times of (1, 16, 16) in memory)
    """

    geometry: Geometry
    """The scan's. If a ``region`` was reconstructed, its volume is that box."""
    times: NDArray[np.float64]
    """The distinct measured times, in order."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._load()

    def _load(self) -> None:
        store, record = self._store, Record.read(self._store)
        if record.generation is None or record.settings is None:
            raise InputError(
                f"{store} is unfinished and has no complete {'slice' if record.slabs else 'iteration'} yet. "
                "Wait for its job, or run the same command again."
            )
        is_local = record.settings["basis"] == "local"  # its Z is not stored
        try:
            self._scanned, self._view_times = read_acquisition(store, {"geometry": record.geometry})
            self.times = np.unique(self._view_times)
            self._view_residuals = read_table(store, f"{record.generation}/view_residuals")
            self._movie = Movie(
                ChunkedArray.open(store, f"{record.generation}/spatial"),
                IDENTITY if is_local else read_table(store, f"{record.generation}/temporal"),
                TemporalBasis(record.settings["basis"], record.settings["temporal_dim"]),
                stored_clock(store, record, self.times.copy()),
                stored_motion(store, record.settings),
                record.settings["nonnegative"] == "on",
                record.finished_slices,
            )
        except DamagedStore:
            if Record.read(store).generation == record.generation:
                raise
            return self._load()
        self._record, self._box = record, choose_box(record.options.get("region"), self._scanned.volume_shape)
        self.geometry = cropped_volume(self._scanned, self._box) if self._is_region else self._scanned
        if self._movie.shape != self.geometry.volume_shape:
            self._movie = Cropped.of(self._movie, self._box)

    @property
    def _is_region(self) -> bool:
        return bool(self._record.options.get("region"))

    def __repr__(self) -> str:
        state = (
            ""
            if self.finished
            else f", unfinished: {self._record.iteration} of {self._record.iterations} iterations"
        )
        if (slices := self._record.finished_slices) is not None:
            state = f", unfinished: only the first {slices} slices are there"
        return f"Result({len(self.times)} times of {self.geometry.volume_shape} in {self._store}{state})"

    @property
    def finished(self) -> bool:
        """False while its job runs, and after an interruption. Frames are then those of the last iteration.

        A long scan is finished a slab at a time instead. Slices that are still to come are NaN.

        Example:
            >>> result.finished
            True
        """
        return self._record.finished

    @property
    def settings(self) -> dict[str, Any]:
        """The settings used, those chosen from the data included, and ``held_out_error`` if any were.

        ``findings`` has a sentence for each flaw of the instrument that the job took out.

        Example:
            >>> result.settings["rank"], result.settings["iterations"]
            (2, 3)
        """
        return {**copy.deepcopy(self._record.settings or {}), "iterations": self._record.iteration}

    @property
    def history(self) -> list[dict[str, float]]:
        """For each iteration: the data residual, objective, augmented Lagrangian and ADMM residuals.

        Example:
            >>> [entry["iteration"] for entry in result.history]
            [1, 2, 3]
            >>> result.history[-1]["residual"] < 0.1  # as a fraction of the projections' norm
            True
        """
        return copy.deepcopy(self._record.history)

    def frame(self, time: float, region: Any = None) -> NDArray[Any]:
        """The float32 ``(z, y, x)`` volume in 1/mm at any time in range; complex64 for a complex scan.

        ``region`` indexes the volume like NumPy, for example ``np.s_[40, :, 100:200]``. Only it is read.

        Example:
            >>> result.frame(11.5).shape
            (1, 16, 16)
            >>> result.frame(11.5, np.s_[0, :, 4:12]).shape
            (16, 8)
        """
        return self._render(lambda movie, *where: movie.frame(*where), time, region)

    def displacement(
        self, time: float, region: Any = None, *, mesh: int | None = None, scan: Any = None
    ) -> NDArray[np.float32]:
        """How far, in mm, the material at each voxel of the first frame has moved by ``time``.

        The shape is ``(3, z, y, x)``, with components along z, y and x. It comes from the motion field, if there
        is one. With a local basis the frames are registered instead, in blocks that are kept for later calls,
        so the first call takes longest. It is zero otherwise, and if ``motion="off"`` was asked for and
        ``basis="local"`` was not. ``mesh`` sets the voxels between the registration's nodes, from 3 to 32.

        The frames understate motion of under half a voxel. In 3D, a ``scan`` or its path restores the rigid
        motion and the even strain from the projections. That is slower, so it is used only if it is given.

        Example:
            >>> result.displacement(23).shape
            (3, 1, 16, 16)
        """
        return self._displacement(time, region, mesh, self._given(scan))

    def strain(
        self, time: float, region: Any = None, *, mesh: int | None = None, scan: Any = None
    ) -> NDArray[np.float32]:
        """The Green-Lagrange strain of the material at each voxel of the first frame, by ``time``.

        The shape is ``(6, z, y, x)``, with the components zz, yy, xx, zy, zx and yx. They have no unit, and the
        shears are the tensor's: half the engineering ones. With H the gradient of ``displacement``, it is
        ``(H + Hᵀ + HᵀH) / 2``, so a rigid rotation gives none. The other arguments are as in that.

        Example:
            >>> result.strain(23, np.s_[0, :8]).shape
            (6, 8, 16)
        """
        return self._render(partial(self._strain, mesh=mesh, scan=self._given(scan)), time, region)

    def change_time(
        self, region: Any = None, *, scan: Any = None, memory: int | str | None = None
    ) -> NDArray[np.float64]:
        """When each voxel was half way through its main change, as ``(z, y, x)`` in the scan's unit of time.

        It is NaN where no change stands out from the noise. The frames time a change to a fraction of their
        spacing; the projections time a sudden one to a few views.

        Args:
            region: as in ``frame``. A voxel's time does not depend on it.
            scan: a ``Scan`` or its path, for the projections; or ``False``, for the frames alone. By default it
                is loaded from where ``redpsm3d reconstruct`` found it. A result made in Python has no such record.
            memory: the budget beside the answer, such as ``"1GiB"``.

        Example:
            >>> empty = np.pad(np.ones((1, 12, 12)), ((0, 0), (2, 2), (2, 2)))
            >>> full, empty[0, 5:10, 5:10] = empty.copy(), 0  # a pore, which fills between views 99 and 100
            >>> turns = rp.Geometry.parallel(np.arange(192) * np.pi / 24, (1, 16))
            >>> views = np.concatenate([rp.project(empty, turns[:100]), rp.project(full, turns[100:])])
            >>> filling = rp.Scan(views, turns)
            >>> when = rp.reconstruct(filling, basis="local", progress=False).change_time(scan=filling)
            >>> when.shape, bool(99 < when[0, 7, 7] < 100), float(when[0, 3, 12])
            ((1, 16, 16), True, nan)
        """
        box, rest = index_box(region, self.geometry.volume_shape)
        times = np.full(shape_of(box), np.nan)
        self._write_change_times(times.__setitem__, box, self._projections_from(scan), memory)
        return times[rest]

    def uncertainty(
        self, time: float, region: Any = None, scan: Any = None, *, memory: int | str | None = None
    ) -> NDArray[np.float32]:
        """The rms error to expect in each voxel of ``frame(time, region)``, in 1/mm.

        It is large where few views see a voxel, and where they contradict the frame. The latter needs the scan.
        ``scan`` and ``memory`` are as in ``change_time``.

        Example:
            >>> result.uncertainty(11.5, scan=scan).shape
            (1, 16, 16)
        """
        return self._from_views(time, region, self._projections_from(scan), memory)[0]

    @property
    def verdict(self) -> str | None:
        """Whether the frames explain the views to their noise, and if not, when and what to try.

        It begins with ``Favourable`` or ``Adverse``. It is None until the job has finished, and for older results.

        Example:
            >>> result.verdict.split(".")[0] in ("Favourable", "Adverse")
            True
        """
        return self._record.verdict if self.finished else None

    def to_dask(self) -> Any:
        """A lazy Dask array ``(t, z, y, x)`` of the frames at ``times``, for napari and notebooks.

        Example:
            >>> result.to_dask()[::4, 0].compute().shape
            (6, 16, 16)
        """
        from .lazy import lazy_frames

        dtype = np.dtype(np.complex64 if len(self._movie.weights(self.times[0])) == 2 else np.float32)
        return lazy_frames(self.frame, self.times, self.geometry.volume_shape, dtype)

    def _residuals(self, movie: Movie, scan: Scan | None) -> "Residuals":
        from .measures.residuals import Residuals

        return Residuals(self._frames(movie), scan and self._calibration.applied(scan), self._view_times)

    def _from_views(self, time: float, region: Any, scan: Scan | None, memory: Any) -> NDArray[np.float32]:
        """The uncertainty, and the backprojected residual."""
        from .measures.uncertainty import from_views

        return self._render(
            lambda movie, at, box: from_views(self._residuals(movie, scan), at, box, memory), time, region
        )

    def _matched(
        self, quantity: str, time: float, region: Any, mesh: int | None = None
    ) -> NDArray[np.float32]:
        """The ``registered`` frame, or its ``match`` with the first."""
        from .measures.matching import Matching

        def measure(movie: Movie, time: float, box: Region) -> NDArray[np.float32]:
            matching = Matching(self._frames(movie), self._motion(movie, mesh), time)
            return matching.match(box) if quantity == "match" else matching.registered(box)

        return self._render(measure, time, region)

    def _scan_from(self, scan: Any) -> Scan:
        from .source import check_values, matching_scan

        found = matching_scan(scan, self._record.source, self._scanned, self._view_times)
        if self._record.constants and (
            survey := self._record.survey
        ):  # an earlier release prepared it otherwise
            check_values(found, read_table(self._store, survey["table"])[0], survey["unit"], scan is None)
        return found

    def _projections_from(self, scan: Any) -> Scan | None:
        """The scan to check the frames against, if there is one and it is real. A region explains only part of it."""
        if scan is False or self._is_region or (scan is None and not self._record.source):
            return None
        try:
            found = self._scan_from(scan)
        except (InputError, OSError) as error:
            if scan is not None:
                raise
            warnings.warn(
                f"The frames alone are used, which is less exact, as the scan did not load: {error} "
                "Give scan (--scan SCAN) to say where it is.",
                InputWarning,
                stacklevel=3,
            )
            return None
        return found if parts_of(found.projections) == 1 else None

    def _given(self, scan: Any) -> Scan | None:
        return None if scan is None else self._projections_from(scan)

    def _frames(self, movie: Movie) -> "Frames":
        from .measures.frames import Frames
        from .measures.suspected_turn import SuspectedTurn

        survey, calibration = (self._record.calibration or {}).get("survey") or {}, self._calibration
        return Frames(
            movie,
            calibration.geometry(self.geometry),
            self.settings,
            survey.get("unit", 1.0),
            calibration.blur,
            self._box[0].start == 0 or self._box[0].stop == self._scanned.volume_shape[0],
            SuspectedTurn.of(self.geometry, self._view_times, calibration.suspected_speed),
        )

    @property
    def _calibration(self) -> "Calibration":
        from ..instrument.calibration import Calibration

        return Calibration.load(self._store, self._record.calibration)

    @property
    def _is_registered(self) -> bool:
        """Whether the displacement comes from the frames. Programs that turn motion off count on zeros."""
        asked = self._record.options
        wanted = asked.get("motion") != "off" or asked.get("basis") == "local"
        return wanted and self._movie.motion is None and self._movie.basis.kind == "local"

    def _motion(self, movie: Movie, mesh: int | None = None, scan: Scan | None = None) -> "Movie | Tracking":
        if mesh is not None and not (isinstance(mesh, int | np.integer) and 3 <= mesh <= 32):
            raise InputError(f"mesh must be a whole number of voxels from 3 to 32, not {mesh!r}.")
        if mesh is not None and not self._is_registered:
            raise InputError("mesh is for results whose frames are registered, which needs a local basis.")
        if not self._is_registered:
            return movie
        from .measures.tracking import Tracking

        return Tracking(
            self._frames(movie), mesh and int(mesh), self._residuals(movie, scan) if scan else None
        )

    def _displacement(
        self, time: float, region: Any, mesh: int | None, scan: Scan | None
    ) -> NDArray[np.float32]:
        moved = self._render(
            lambda movie, *where: self._motion(movie, mesh, scan).displacement(*where), time, region
        )
        return moved * np.array(self.geometry.voxel_size, np.float32).reshape(3, *[1] * (moved.ndim - 1))

    def _strain(
        self, movie: Movie, time: float, box: Region, mesh: int | None, scan: Scan | None
    ) -> NDArray[np.float32]:
        motion, strain = self._motion(movie, mesh, scan), np.empty((6, *shape_of(box)), np.float32)
        for piece in split(box, _STRAIN_PIECE):
            strain[:, *within(piece, box)] = green_lagrange(
                motion.gradient(time, piece), self.geometry.voxel_size
            )
        return strain

    def _write_change_times(
        self, write: Callable[[Region, Doubles], None], box: Region, scan: Scan | None, memory: Any
    ) -> None:
        from .measures.change_time import change_times

        def measure(movie: Movie) -> None:
            for piece, times in change_times(
                self._frames(movie), scan and self._calibration.applied(scan), box, memory
            ):
                write(piece, times)

        self._read(measure)

    def _so_far(self) -> "Result":
        """The finished slices, as a result of their own."""
        if (slices := self._record.finished_slices) is None:
            return self
        part, spatial = copy.copy(self), self._movie.spatial
        part.geometry = cropped_volume(self.geometry, whole((slices, *self.geometry.volume_shape[1:])))
        spatial = replace(spatial, shape=(len(spatial), *part.geometry.volume_shape))
        part._movie = replace(self._movie, spatial=spatial)
        return part

    def _render(
        self, render: Callable[[Movie, float, Region], NDArray[Any]], time: float, region: Any
    ) -> NDArray[Any]:
        first, last = self.times[0], self.times[-1]
        slack = 1e-6 * (last - first)
        if (
            np.ndim(time)
            or np.asarray(time).dtype.kind not in "iuf"
            or not first - slack <= time <= last + slack
        ):
            raise InputError(f"The time must be a number from {first:.10g} to {last:.10g}, not {time!r}.")
        box, rest = index_box(region, self.geometry.volume_shape)
        return self._read(lambda movie: render(movie, float(time), box))[..., *rest]

    def _read(self, read: Callable[[Movie], T]) -> T:
        while True:
            movie = self._movie
            try:
                return read(movie)
            except DamagedStore:  # a running job deletes each generation once the next is complete
                if f"{Record.read(self._store).generation}/spatial" == movie.spatial.name:
                    raise
                self._load()


def open_result(path: str | os.PathLike[str]) -> Result:
    """Open a result in a folder or at an fsspec URL. An unfinished one opens with a warning.

    Example:
        >>> geometry = rp.Geometry.parallel(rp.golden_angles(24), (1, 16))
        >>> scan = rp.Scan(rp.project(np.ones((1, 16, 16)), geometry), geometry)
        >>> result = rp.reconstruct(scan, "result.zarr", rank=2, motion="off", iterations=3, progress=False)
        >>> rp.open_result("result.zarr").frame(11.5).shape
        (1, 16, 16)
    """
    result = Result(open_store(path))
    if not result.finished:
        warnings.warn(
            f"{result!r}. If its job is not running, run the same command again.", InputWarning, stacklevel=2
        )
    return result
