"""The inner loops: plain Python functions that numba compiles. See `compiler.py` for the rules."""
