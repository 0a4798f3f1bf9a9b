"""Text, HTML and figures, from plain records. Nothing here knows of a `Fit` or fits anything.

Read `summary.py` first. `records.py` says what it is given, and `tables.py` lays the result out.
"""
