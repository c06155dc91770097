"""Choosing settings and estimating motion, on a reduced copy of the scan.

Of the other layers, it may import ``solver`` and those below it.
"""
