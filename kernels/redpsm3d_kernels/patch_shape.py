"""The size of the patch denoiser's patches. It stands apart so that planning a job need not import Numba."""

PATCH = 8
"""Edge of a patch in voxels."""
PATCH_HALO = PATCH - 1
"""How far beyond a voxel the patches that cover it reach."""
