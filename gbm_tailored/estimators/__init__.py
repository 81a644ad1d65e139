"""From scores and predictions to estimates. Nothing here knows a model."""

from .._moved import forward

__getattr__ = forward(__name__)
