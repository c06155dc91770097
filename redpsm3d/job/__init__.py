"""A run from start to finish: its plan, reading the scan, iterating and committing. ``run.py`` is the start.

Of the other layers, it may import ``results`` and those below it.
"""
