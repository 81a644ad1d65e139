"""Propensity scores and treatment effects from a loss that matches the IPW error (Plaud et al., 2026).

The package has three floors, and each builds on those before it:

- `plugin`: the scoring rules, a custom objective for XGBoost and one for LightGBM, and the pilot.
- `weighting`: classifiers, cross-fitted scores, the IPW, Hajek and AIPW estimators, and diagnostics.
- `studies`: whole analyses of an effect, of several arms, or of survival.

All that is public is named here, in `gbm_tailored.dask` or in `gbm_tailored.torch`.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ._core import import_hook as _import_hook
from ._core.stored import restore_stored as restore_stored  # Pickles call it by this path.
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
    from ._core.table import Table
    from .plugin.pilot.model import Pilot, fit_pilot
    from .studies.arms.compare import compare_arms
    from .studies.arms.result import ArmComparison
    from .studies.effect.estimate import estimate_effect
    from .studies.effect.quantiles import QuantileEffects
    from .studies.effect.result import EffectResult
    from .studies.heterogeneity.effects import ConditionalEffects
    from .studies.heterogeneity.policy import Policy
    from .studies.results.sensitivity import Sensitivity
    from .studies.results.subgroups import Subgroups
    from .studies.survival.estimate import estimate_survival
    from .studies.survival.result import SurvivalResult
    from .weighting.classifiers.base import rule_scorer
    from .weighting.classifiers.lgbm import TailoredLGBMClassifier
    from .weighting.classifiers.linear import SeparationWarning, TailoredLogisticRegression
    from .weighting.classifiers.mlp import TailoredMLPClassifier
    from .weighting.classifiers.xgb import TailoredXGBClassifier
    from .weighting.diagnostics import diagnose
    from .weighting.diagnostics.tables import Diagnostics
    from .weighting.effects import aipw, hajek, ipw
    from .weighting.estimators.intervals import Estimate
    from .weighting.scores import balance_scores, cross_fit_propensity

__version__ = "0.1.0"

__all__ = [
    "ArmComparison",
    "BalanceWarning",
    "BiasWarning",
    "CalibrationWarning",
    "ConditionalEffects",
    "DataWarning",
    "Diagnostics",
    "EffectResult",
    "Estimate",
    "LeakageWarning",
    "LightGBMObjective",
    "OverlapWarning",
    "Pilot",
    "Policy",
    "QuantileEffects",
    "RawMarginWarning",
    "Rule",
    "Sensitivity",
    "SeparationWarning",
    "SettingWarning",
    "SmallSampleWarning",
    "Subgroups",
    "SurvivalResult",
    "Table",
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

#: The module of each name that is imported on first use, so that a process which only trains loads only the objectives.
_HOMES = {
    "Table": "_core.table",
    "Pilot": "plugin.pilot.model",
    "fit_pilot": "plugin.pilot.model",
    "rule_scorer": "weighting.classifiers.base",
    "TailoredLGBMClassifier": "weighting.classifiers.lgbm",
    "SeparationWarning": "weighting.classifiers.linear",
    "TailoredLogisticRegression": "weighting.classifiers.linear",
    "TailoredMLPClassifier": "weighting.classifiers.mlp",
    "TailoredXGBClassifier": "weighting.classifiers.xgb",
    "diagnose": "weighting.diagnostics",
    "Diagnostics": "weighting.diagnostics.tables",
    "aipw": "weighting.effects",
    "hajek": "weighting.effects",
    "ipw": "weighting.effects",
    "Estimate": "weighting.estimators.intervals",
    "balance_scores": "weighting.scores",
    "cross_fit_propensity": "weighting.scores",
    "compare_arms": "studies.arms.compare",
    "ArmComparison": "studies.arms.result",
    "estimate_effect": "studies.effect.estimate",
    "QuantileEffects": "studies.effect.quantiles",
    "EffectResult": "studies.effect.result",
    "ConditionalEffects": "studies.heterogeneity.effects",
    "Policy": "studies.heterogeneity.policy",
    "Sensitivity": "studies.results.sensitivity",
    "Subgroups": "studies.results.subgroups",
    "estimate_survival": "studies.survival.estimate",
    "SurvivalResult": "studies.survival.result",
}

_import_hook.install()


def __getattr__(name: str) -> Any:
    """Import a public name or a module on its first use."""
    if name in _HOMES:
        home = import_module(f"{__name__}.{_HOMES[name]}")
        globals()[name] = getattr(home, name)
        return globals()[name]
    is_public = name.isidentifier() and not name.startswith("_")
    if is_public and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
