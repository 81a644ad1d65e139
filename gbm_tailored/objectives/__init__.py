"""The plugin: a custom objective for each booster, and its default settings."""

from .._moved import forward
from ..support.alerts import RawMarginWarning
from .lgbm import LightGBMObjective
from .xgb import XGBoostObjective

__all__ = ["LightGBMObjective", "RawMarginWarning", "XGBoostObjective"]
__getattr__ = forward(__name__)
