"""Files for other programs: OME-Zarr, ImageJ hyperstacks and videos."""
