"""Other projectors on the problem of a circular ``rp.Geometry`` with unit voxels, each as (forward, back).

Every peer projects an object that is symmetric about the axis, so their conventions of orientation do not matter.
"""

import tempfile
from collections.abc import Callable

import numpy as np

Pair = tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], object]]
MAGNIFICATION, DISTANCE = 2.0, 4.0  # the source is DISTANCE volume widths from the axis


def rtk(geometry) -> Pair:
    """Joseph forward and voxel-driven back: its fastest pair on a CPU, though not an adjoint one."""
    import itk

    size, kind = geometry.volume_shape[2], itk.Image[itk.F, 3]
    orbit = itk.RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.rad2deg(geometry.angles):
        orbit.AddProjection(DISTANCE * size, MAGNIFICATION * DISTANCE * size, float(angle))

    def image(array, spacing):
        result = itk.image_from_array(array)
        result.SetSpacing([spacing] * 3)
        result.SetOrigin([-(n - 1) / 2 * spacing for n in array.shape[::-1]])
        return result

    def run(kind_of_filter, start, source):
        step = kind_of_filter[kind, kind].New()
        step.SetInput(0, start)
        step.SetInput(1, source)
        step.SetGeometry(orbit)
        step.Update()
        return itk.array_from_image(step.GetOutput())

    def forward(volume):
        empty = image(np.zeros(geometry.projection_shape, np.float32), MAGNIFICATION)
        return run(itk.RTK.JosephForwardProjectionImageFilter, empty, image(volume, 1.0))

    def back(views):
        empty = image(np.zeros(geometry.volume_shape, np.float32), 1.0)
        return run(itk.RTK.BackProjectionImageFilter, empty, image(views, MAGNIFICATION))

    return forward, back


def mbirjax_model(geometry):
    import mbirjax

    depth, _, size = geometry.volume_shape
    if geometry.mode == "cone":
        to_axis = DISTANCE * size
        model = mbirjax.ConeBeamModel(
            geometry.projection_shape, geometry.angles, MAGNIFICATION * to_axis, to_axis
        )
        model.set_params(delta_det_channel=MAGNIFICATION, delta_det_row=MAGNIFICATION)
    else:
        model = mbirjax.ParallelBeamModel(geometry.projection_shape, geometry.angles)
    model.set_params(delta_voxel=1.0, recon_shape=(size, size, depth), verbose=0)
    return model


def mbirjax(geometry) -> Pair:
    model = mbirjax_model(geometry)
    return (
        lambda volume: np.asarray(model.forward_project(np.moveaxis(volume, 0, 2))),
        lambda views: np.asarray(model.back_project(views)),
    )


def svmbir(geometry) -> Pair:
    """Its system matrix is computed once, before the timing."""
    import svmbir

    size, angles = geometry.volume_shape[2], np.array(geometry.angles)
    cache = tempfile.TemporaryDirectory()
    return (
        lambda volume: svmbir.project(volume, angles, size, svmbir_lib_path=cache.name, verbose=0),
        lambda views: svmbir.backproject(views, angles, svmbir_lib_path=cache.name, verbose=0),
    )


def astra(geometry) -> Pair:
    """On the CPU it has one thread and only 2D projectors, so a volume goes slice by slice."""
    import astra

    size = geometry.volume_shape[2]
    if geometry.mode == "cone":
        behind = (MAGNIFICATION - 1) * DISTANCE * size
        views = astra.create_proj_geom(
            "fanflat", MAGNIFICATION, size, geometry.angles, DISTANCE * size, behind
        )
    else:
        views = astra.create_proj_geom("parallel", 1.0, size, geometry.angles)
    kind = "line_fanflat" if geometry.mode == "cone" else "linear"
    operator = astra.OpTomo(astra.create_projector(kind, views, astra.create_vol_geom(size, size)))
    return (
        lambda volume: np.stack([operator.FP(plane) for plane in volume], axis=1),
        lambda views: [operator.BP(np.ascontiguousarray(views[:, row])) for row in range(views.shape[1])],
    )


def astra_gpu(geometry) -> Pair:
    """Never run: it needs a GPU."""
    import astra

    (depth, _, size), rows = geometry.volume_shape, geometry.detector_shape[0]
    if geometry.mode == "cone":
        distances = (DISTANCE * size, (MAGNIFICATION - 1) * DISTANCE * size)
        views = astra.create_proj_geom(
            "cone", MAGNIFICATION, MAGNIFICATION, rows, size, geometry.angles, *distances
        )
    else:
        views = astra.create_proj_geom("parallel3d", 1.0, 1.0, rows, size, geometry.angles)
    operator = astra.OpTomo(astra.create_projector("cuda3d", views, astra.create_vol_geom(size, size, depth)))
    return (
        lambda volume: operator.FP(volume).swapaxes(0, 1),
        lambda views: operator.BP(np.ascontiguousarray(views.swapaxes(0, 1))),
    )


def tigre_gpu(geometry) -> Pair:
    """Never run: it needs a GPU, and TIGRE built from its own repository."""
    import tigre

    size, scale = geometry.volume_shape[2], MAGNIFICATION if geometry.mode == "cone" else 1.0
    geo = tigre.geometry(mode=geometry.mode, nVoxel=np.array(geometry.volume_shape))
    geo.DSO, geo.DSD, geo.accuracy = DISTANCE * size, MAGNIFICATION * DISTANCE * size, 0.5
    geo.nVoxel, geo.dVoxel, geo.offOrigin = np.array(geometry.volume_shape), np.ones(3), np.zeros(3)
    geo.nDetector, geo.dDetector, geo.offDetector = (
        np.array(geometry.detector_shape),
        np.full(2, scale),
        np.zeros(2),
    )
    geo.sVoxel, geo.sDetector = geo.nVoxel * geo.dVoxel, geo.nDetector * geo.dDetector
    angles = np.array(geometry.angles)
    return lambda volume: tigre.Ax(volume, geo, angles), lambda views: tigre.Atb(views, geo, angles)


def mace4d(scan, views, sharpness):
    """mbirtorch's frames, nearest to these ``views`` of a parallel-beam scan with one row.

    It takes no shifts, so the views are resampled. Frames span half a turn, as ours do.
    """
    import mbirtorch
    from scipy import ndimage

    vectors = scan.geometry.vectors
    across, offsets = vectors[:, 6:9], np.einsum("vk,vk->v", vectors[:, 3:6], vectors[:, 6:9])
    lines = np.array(
        [
            ndimage.shift(v, (0, by), mode="nearest")
            for v, by in zip(scan.projections[:, :], offsets, strict=True)
        ]
    )
    weights = np.broadcast_to(1 if scan.weights is None else scan.weights[:, :], lines.shape)
    model = mbirtorch.ParallelBeamModel(
        lines.shape, np.unwrap(np.arctan2(across[:, 1], across[:, 0])), compile_mode="off"
    )
    model.set_params(verbose=0)
    mace = mbirtorch.MACE4DModel(model, frames_per_rotation=4)
    mace.set_params(verbose=0, sharpness=sharpness)
    frames = mace.recon(lines, weights=np.float32(weights).clip(min=1e-6), seed=0)[0][..., 0]
    middles = np.array([(part.start + part.stop) / 2 for part in mace.view_slices])
    return [frames[np.abs(middles - view).argmin(), ::-1] for view in views]


def spam_flow(first, second, half_window):
    """spam's local volume correlation on nodes 4 voxels apart, at every voxel. A failed node takes its nearest's."""
    import spam.DIC
    from scipy import ndimage

    lines = [np.arange(half_window + 1, size - half_window - 1, 4) for size in first.shape]
    nodes = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
    found, status, *_ = spam.DIC.ldic(
        first, second, nodes.reshape(-1, 3), np.full(3, half_window), margin=[-8, 8] * 3
    )
    failed = (status < 2).reshape(nodes.shape[:3])
    nearest = ndimage.distance_transform_edt(failed, return_distances=False, return_indices=True)
    places = [(index - line[0]) / 4 for index, line in zip(np.indices(first.shape), lines, strict=True)]
    parts = found[:, :3, 3].T.reshape(3, *failed.shape)[:, *nearest]
    return np.array([ndimage.map_coordinates(part, places, order=1, mode="nearest") for part in parts])
