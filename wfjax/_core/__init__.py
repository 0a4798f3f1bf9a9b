"""What every part uses: arrays in NumPy or JAX, errors, statuses, small matrices, Chebyshev
series, JAX's settings and threads. Read `arrays.py` first.
"""
