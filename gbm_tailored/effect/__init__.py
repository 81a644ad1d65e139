"""The entry points for a table in memory."""

from .._moved import forward

__getattr__ = forward(__name__)
