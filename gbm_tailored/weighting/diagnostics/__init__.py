"""Tables that show whether weighting worked, and the checks that raise warnings. Nothing here knows a model."""

from .tables import Diagnostics, diagnose

__all__ = ["Diagnostics", "diagnose"]
