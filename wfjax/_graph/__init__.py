"""A traced function as an expression graph: simplified, differentiated, and held against JAX.

The graph is there for speed, and the user's function is the definition. Read node.py first, then
the path of a function: trace.py, algebra.py, calculus.py and program.py. guard.py compares the
outcome with what JAX computes, and known_errors.py lists where it may differ.
"""
