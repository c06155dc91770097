"""The operator from volumes to views, its adjoint, and FBP.

Of the other layers, it may import ``scans`` and those below it.
"""
