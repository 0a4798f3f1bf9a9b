"""What follows from an estimate: the `Fit`, its intervals and the comparison of models.

Read `result.py` first. This part also builds the records from which `_report` writes and draws.
"""
