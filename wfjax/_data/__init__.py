"""The user's columns and frames, as a checked `Sample` of float64 arrays.

Read `intake.py` first. `convert.py` turns a container into numbers, and `columns.py` keeps its
labels for messages. Nothing here knows of a model.
"""
