"""The paper's method: K volumes, and K functions of time that span the whole scan. Start at ``method.py``."""
