"""Propensity scores and treatment effects from a loss that matches the IPW error (Plaud et al., 2026)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .objectives import LightGBMObjective, RawMarginWarning, XGBoostObjective
from .rules import Rule, get_rule, make_rule

if TYPE_CHECKING:
    from ._analysis import OverlapWarning
    from .cross_fitting import cross_fit_propensity
    from .diagnostics import diagnose
    from .effect import estimate_effect
    from .estimators import Estimate, aipw, hajek, ipw
    from .models.base import rule_scorer
    from .models.lgbm import TailoredLGBMClassifier
    from .models.linear import TailoredLogisticRegression
    from .models.mlp import TailoredMLPClassifier
    from .models.xgb import TailoredXGBClassifier
    from .result import EffectResult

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

# The layers above the objectives load on first use, so a process that only trains does not pay for them.
_HOMES = {
    "OverlapWarning": "_analysis",
    "cross_fit_propensity": "cross_fitting",
    "diagnose": "diagnostics",
    "estimate_effect": "effect",
    **dict.fromkeys(("Estimate", "aipw", "hajek", "ipw"), "estimators"),
    "rule_scorer": "models.base",
    "TailoredLGBMClassifier": "models.lgbm",
    "TailoredXGBClassifier": "models.xgb",
    "TailoredLogisticRegression": "models.linear",
    "TailoredMLPClassifier": "models.mlp",
    "EffectResult": "result",
}


def __getattr__(name: str) -> Any:
    if name in ("dask", "torch"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals().setdefault(name, getattr(import_module(f"{__name__}.{_HOMES[name]}"), name))


def __dir__() -> list[str]:
    return __all__
