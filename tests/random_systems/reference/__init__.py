"""What the manual says that a case computes, in NumPy and SciPy. Nothing here imports the package or JAX.

All arrays are flat, with one entry for each cell, and in float64.
"""
