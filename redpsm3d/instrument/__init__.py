"""What the instrument did to a scan: found from the data in ``calibrate.py``, and taken out by a ``Calibration``."""
