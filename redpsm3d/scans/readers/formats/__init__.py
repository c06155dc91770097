"""One reader for each format: from a path to a ``RawScan``."""
