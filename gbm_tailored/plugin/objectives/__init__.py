"""The plugin: a custom objective for each booster, and its default settings."""

from ..._core.warnings import RawMarginWarning
from .lgbm import LightGBMObjective
from .xgb import XGBoostObjective

__all__ = ["LightGBMObjective", "RawMarginWarning", "XGBoostObjective"]
