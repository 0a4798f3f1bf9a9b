"""The public functions. Read `fit.py` first, and `theory.py` for those that need no data.

`confirm.py` holds each result against the user's function, as JAX evaluates it.
"""
