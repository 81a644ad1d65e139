"""The default outcome model. It is private: users meet it only as `result.outcome_models`."""

from ..._moved import forward

__getattr__ = forward(__name__)
