"""Bias and variance beyond the paper: to order 1/n², and when the data follow another model.

Read `expansion.py` first. It needs the joint cumulants of the log-likelihood's derivatives, which
`sums.py` adds up from each row's (`outcomes.py`, `quadrature.py`), and the penalty's derivatives
(`penalty.py`). All of this runs in NumPy, at one parameter value.
"""
