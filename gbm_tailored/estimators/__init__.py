"""From scores and predictions to estimates. Nothing here knows a model."""

from .._moved import forward
from .arrays import aipw, hajek, ipw
from .intervals import Estimate

__all__ = ["Estimate", "aipw", "hajek", "ipw"]
__getattr__ = forward(__name__)
