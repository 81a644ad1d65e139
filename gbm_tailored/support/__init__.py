"""Helpers that know nothing of the method: optional imports, safe writes, and a printable table."""
