"""Scoring rules: one object for each, and the only home of its mathematics."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from ..._core.inputs.validation import format_values
from .base import RAW, Rule, RuleJSON, Scale
from .closed_form import BiasRule, LogRule, MSERule
from .derive import make_rule
from .tabulated import TabulatedRule

__all__ = ["RAW", "Rule", "Scale", "get_rule", "make_rule"]


def _att_rule() -> Rule:
    """The ATT weights controls alone, by p/(1-p), so its curvature is the half of "mse" that grows towards 1.

    That half is bounded towards 0, and log-loss is added to make the link cover the real line.
    """
    return make_rule(weight=lambda p: 2 / (1 - p) ** 2 + 2 / (1 - p) ** 3, log_term=1.0, name="att")


def _atc_rule() -> Rule:
    return make_rule(weight=lambda p: 2 / p**2 + 2 / p**3, log_term=1.0, name="atc")


_NAMED: dict[str, Callable[[], Rule]] = {
    "mse": MSERule,
    "bias": BiasRule,
    "log": LogRule,
    "att": _att_rule,
    "atc": _atc_rule,
}


@cache
def _named_rule(name: str) -> Rule:
    return _NAMED[name]()


def get_rule(rule: str | Rule = "mse") -> Rule:
    """Return a scoring rule by its name.

    Parameters
    ----------
    rule : {"mse", "bias", "log", "att", "atc"} or Rule
        A `Rule` is passed through.

    Examples
    --------
    >>> import gbm_tailored as gt
    >>> float(gt.get_rule("bias").link(0.2).round(6))
    -7.5
    """
    if isinstance(rule, Rule):
        return rule
    if not isinstance(rule, str) or rule not in _NAMED:
        raise ValueError(f"rule must be one of {format_values(list(_NAMED))} or come from make_rule, got {rule!r}")
    return _named_rule(rule)


def rule_from_json(data: RuleJSON) -> Rule:
    """Rebuild a rule from `Rule._to_json`."""
    if isinstance(data, str):
        return get_rule(data)
    return TabulatedRule(data["name"], np.array(data["weights"]))
