"""The CUDA back end: sources for NVRTC, and the code that launches them through CuPy.

CuPy is imported only when a back end is made.
"""
