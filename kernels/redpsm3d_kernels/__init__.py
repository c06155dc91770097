"""Tile kernels of redpsm3d: plain arrays in and out, with no knowledge of Zarr, Dask or files.

This package is an implementation detail; its interface may change in any release.
"""
