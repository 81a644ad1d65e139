"""The analysis, its options and its result, and the public functions for a table in memory."""

from .._moved import forward

__getattr__ = forward(__name__)
