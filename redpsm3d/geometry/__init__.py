"""Where the source, the detector and the voxels are in each view.

Of the other layers, it may import ``runtime`` and those below it.
"""
