"""RED-PSM (Iskender, Klasky and Bresler, IEEE TCI 2024) on tiles. ``admm.py`` is the place to start.

Of the other layers, it may import ``priors`` and those below it.
"""
