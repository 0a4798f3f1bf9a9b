"""What follows from an estimate: the `Fit`, intervals, derived quantities, tests and `compare`.

Read `result.py` first: each method of `Fit` hands its work to a file of this part. `derived.py`
serves every `Quantity`, and `resample.py` every use of the bootstrap.
This part also builds the records from which `_report` writes and draws.
"""
