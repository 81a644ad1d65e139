"""Propensity scores and treatment effects from a loss that matches the IPW error (Plaud et al., 2026)."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from ._analysis import OverlapWarning
from .cross_fitting import cross_fit_propensity
from .diagnostics import diagnose
from .effect import estimate_effect
from .estimators import Estimate, aipw, hajek, ipw
from .models.base import rule_scorer
from .models.boosted import TailoredLGBMClassifier, TailoredXGBClassifier
from .models.linear import TailoredLogisticRegression
from .models.mlp import TailoredMLPClassifier
from .objectives import LightGBMObjective, RawMarginWarning, XGBoostObjective
from .result import EffectResult
from .rules import Rule, get_rule, make_rule

__version__ = "0.1.0"

__all__ = [
    "EffectResult",
    "Estimate",
    "LightGBMObjective",
    "OverlapWarning",
    "RawMarginWarning",
    "Rule",
    "TailoredLGBMClassifier",
    "TailoredLogisticRegression",
    "TailoredMLPClassifier",
    "TailoredXGBClassifier",
    "XGBoostObjective",
    "aipw",
    "cross_fit_propensity",
    "diagnose",
    "estimate_effect",
    "get_rule",
    "hajek",
    "ipw",
    "make_rule",
    "rule_scorer",
]


def __getattr__(name: str) -> _ModuleType:
    """Import the two modules that need an extra on first use."""
    if name in ("dask", "torch"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
