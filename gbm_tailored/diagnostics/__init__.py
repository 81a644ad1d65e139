"""Tables that show whether weighting worked, and the checks that raise warnings. Nothing here knows a model."""

from .._moved import forward
from .tables import Diagnostics, diagnose

__all__ = ["Diagnostics", "diagnose"]
__getattr__ = forward(__name__)
