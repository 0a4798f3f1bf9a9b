"""From a checked problem to its estimates and their statuses. Read `estimate.py` first.

The steps are written once: `starts.py`, `attempt.py`, `search.py`, `inquiry.py` and `verdict.py`,
which pass on the records of `evidence.py`. They run on a back end (`backend.py`), which decides
only where arrays live and how a loop runs: in NumPy, in compiled blocks, or under a JAX trace.
`schedule.py` chooses that for a batch, with its tables and its chunks.
"""
