"""Scans: saved, read from a scanner's files, made from MRI spokes, or simulated.

Of the other layers, it may import ``model`` and those below it.
"""
