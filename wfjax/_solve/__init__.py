"""Optimisers, which know no statistics. Read `newton.py` first.

`state.py` has the solver's records, `direction.py`, `box.py` and `secant.py` its step, and
`safeguards.py` the signs by which it tells why there is no optimum. `rounds.py` and `external.py`
drive other libraries' optimisers.
"""
