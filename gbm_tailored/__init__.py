"""Propensity scores and treatment effects from a loss that matches the IPW error (Plaud et al., 2026)."""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ._compat.paths import OldPaths
from ._core.warnings import (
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
from .plugin.objectives import LightGBMObjective, XGBoostObjective
from .plugin.rules import Rule, get_rule, make_rule

if TYPE_CHECKING:
    from .plugin.pilot.model import Pilot, fit_pilot
    from .studies.arms.compare import compare_arms
    from .studies.effect.estimate import estimate_effect
    from .studies.effect.result import EffectResult
    from .studies.survival.estimate import estimate_survival
    from .studies.survival.result import SurvivalResult
    from .weighting.classifiers.base import rule_scorer
    from .weighting.classifiers.lgbm import TailoredLGBMClassifier
    from .weighting.classifiers.linear import TailoredLogisticRegression
    from .weighting.classifiers.mlp import TailoredMLPClassifier
    from .weighting.classifiers.xgb import TailoredXGBClassifier
    from .weighting.diagnostics import diagnose
    from .weighting.effects import aipw, hajek, ipw
    from .weighting.estimators.intervals import Estimate
    from .weighting.scores import balance_scores, cross_fit_propensity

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
    **dict.fromkeys(("balance_scores", "cross_fit_propensity"), "weighting.scores"),
    "diagnose": "weighting.diagnostics",
    "estimate_effect": "studies.effect.estimate",
    **dict.fromkeys(("aipw", "hajek", "ipw"), "weighting.effects"),
    "Estimate": "weighting.estimators.intervals",
    "compare_arms": "studies.arms.compare",
    "rule_scorer": "weighting.classifiers.base",
    "TailoredLGBMClassifier": "weighting.classifiers.lgbm",
    "TailoredXGBClassifier": "weighting.classifiers.xgb",
    "TailoredLogisticRegression": "weighting.classifiers.linear",
    "TailoredMLPClassifier": "weighting.classifiers.mlp",
    **dict.fromkeys(("Pilot", "fit_pilot"), "plugin.pilot.model"),
    "estimate_survival": "studies.survival.estimate",
    "SurvivalResult": "studies.survival.result",
    "EffectResult": "studies.effect.result",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return globals().setdefault(name, getattr(import_module(f"{__name__}.{_HOMES[name]}"), name))
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
