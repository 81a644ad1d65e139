"""Propensity scores and treatment effects from a loss that matches the IPW error (Plaud et al., 2026)."""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ._moved import OldPaths
from .objectives import LightGBMObjective, XGBoostObjective
from .rules import Rule, get_rule, make_rule
from .support.alerts import (
    BalanceWarning,
    BiasWarning,
    CalibrationWarning,
    DataWarning,
    LeakageWarning,
    OverlapWarning,
    RawMarginWarning,
    SettingWarning,
    SmallSampleWarning,
    TailoredWarning,
)

if TYPE_CHECKING:
    from .diagnostics import diagnose
    from .effect.arms import compare_arms
    from .effect.arrays import aipw, hajek, ipw
    from .effect.local import estimate_effect
    from .effect.scores import balance_scores, cross_fit_propensity
    from .effect.survival import estimate_survival
    from .estimators.intervals import Estimate
    from .models.classifiers.base import rule_scorer
    from .models.classifiers.lgbm import TailoredLGBMClassifier
    from .models.classifiers.linear import TailoredLogisticRegression
    from .models.classifiers.mlp import TailoredMLPClassifier
    from .models.classifiers.xgb import TailoredXGBClassifier
    from .models.pilot import Pilot, fit_pilot
    from .results.result import EffectResult
    from .survival.result import SurvivalResult

__version__ = "0.1.0"

sys.meta_path.append(OldPaths())

__all__ = [
    "BalanceWarning",
    "BiasWarning",
    "CalibrationWarning",
    "DataWarning",
    "EffectResult",
    "Estimate",
    "LeakageWarning",
    "LightGBMObjective",
    "OverlapWarning",
    "Pilot",
    "RawMarginWarning",
    "Rule",
    "SettingWarning",
    "SmallSampleWarning",
    "SurvivalResult",
    "TailoredLGBMClassifier",
    "TailoredLogisticRegression",
    "TailoredMLPClassifier",
    "TailoredWarning",
    "TailoredXGBClassifier",
    "XGBoostObjective",
    "aipw",
    "balance_scores",
    "compare_arms",
    "cross_fit_propensity",
    "diagnose",
    "estimate_effect",
    "estimate_survival",
    "fit_pilot",
    "get_rule",
    "hajek",
    "ipw",
    "make_rule",
    "rule_scorer",
]

# The layers above the objectives load on first use, so a process that only trains does not pay for them.
_HOMES = {
    **dict.fromkeys(("balance_scores", "cross_fit_propensity"), "effect.scores"),
    "diagnose": "diagnostics",
    "estimate_effect": "effect.local",
    **dict.fromkeys(("aipw", "hajek", "ipw"), "effect.arrays"),
    "Estimate": "estimators.intervals",
    "compare_arms": "effect.arms",
    "rule_scorer": "models.classifiers.base",
    "TailoredLGBMClassifier": "models.classifiers.lgbm",
    "TailoredXGBClassifier": "models.classifiers.xgb",
    "TailoredLogisticRegression": "models.classifiers.linear",
    "TailoredMLPClassifier": "models.classifiers.mlp",
    **dict.fromkeys(("Pilot", "fit_pilot"), "models.pilot"),
    "estimate_survival": "effect.survival",
    "SurvivalResult": "survival.result",
    "EffectResult": "results.result",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return globals().setdefault(name, getattr(import_module(f"{__name__}.{_HOMES[name]}"), name))
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
