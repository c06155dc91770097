"""The method for long scans: a frame at each knot, and straight lines between them. Start at ``method.py``."""
