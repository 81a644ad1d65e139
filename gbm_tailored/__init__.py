"""Propensity scores and treatment effects from a loss that matches the IPW error (Plaud et al., 2026)."""

from ._analysis import OverlapWarning
from .cross_fitting import cross_fit_propensity
from .diagnostics import diagnose
from .effect import estimate_effect
from .estimators import Estimate, aipw, hajek, ipw
from .models.base import rule_scorer
from .models.boosted import TailoredLGBMClassifier, TailoredXGBClassifier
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
