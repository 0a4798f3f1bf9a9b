"""Strict minimum message length: the exact code that Wallace-Freeman approximates."""

from wfjax.smml._codebook import Codebook, codebook, high_rate_length

__all__ = ["Codebook", "codebook", "high_rate_length"]
