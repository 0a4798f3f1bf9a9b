"""Traced functions as expression graphs: simplified, differentiated and evaluated."""
