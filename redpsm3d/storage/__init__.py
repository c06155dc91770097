"""Everything that is kept in memory, on a disk or behind a URL.

It imports no other layer.
"""
