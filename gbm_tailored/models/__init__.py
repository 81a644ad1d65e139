"""Models of the treatment and of the outcome. They know nothing of folds or estimators."""

from .._moved import forward

__getattr__ = forward(__name__)
