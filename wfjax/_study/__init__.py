"""Simulation studies: draw samples from a model, fit each, and keep the sums of the errors.

Read `simulate.py` first. It makes a `Scenario` for each true value and sample size, and `run.py`
fills a `Record` from them chunk by chunk, on one host or many. `measures.py` turns that record's
sums into results, `Study` presents those, and `storage.py` and `checkpoint.py` keep it in a file.
"""
