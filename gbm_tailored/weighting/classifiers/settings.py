"""Read what a user sets for a booster, so that each setting works as documented or gets a message."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..._core.inputs.validation import check_count
from ..._core.warnings import SettingWarning, warn
from ...plugin.rules import Rule

Params = dict[str, Any]

#: Settings that `booster_params` refuses, by the reason.
_REFUSED_BECAUSE = {
    "use rule=": "objective objective_type application app loss",
    "use n_estimators=": "n_estimators num_boost_round num_iterations num_trees",
    "a custom objective ignores it; use sample_weight": "scale_pos_weight is_unbalance",
    "use early_stopping_rounds=, and give fit an eval_set": "early_stopping_rounds early_stopping_round",
    "it conflicts with the start; see fit_intercept": "base_score linear_tree linear_trees",
}
#: The arguments that both stock wrappers share with ours, by their unit.
_SHARES = ("subsample", "colsample_bytree")
_IN_HESSIAN_UNITS = ("min_child_weight", "reg_lambda")
_IN_GRADIENT_UNITS = ("reg_alpha",)
STOCK_ARGUMENTS = _SHARES + _IN_HESSIAN_UNITS + _IN_GRADIENT_UNITS


def by_name(names_by_reason: Mapping[str, str]) -> dict[str, str]:
    """Turn a table of reasons, each with the names that it applies to, into each name's reason."""
    return {name: reason for reason, names in names_by_reason.items() for name in names.split()}


_REFUSED = by_name(_REFUSED_BECAUSE)


@dataclass(frozen=True)
class Vocabulary:
    """A booster's parameters."""

    #: For every spelling, the one under which settings are merged.
    main_names: Mapping[str, str]
    #: Why some parameters do nothing here, by their main name.
    idle: Mapping[str, str]

    def main_name(self, spelling: str) -> str:
        """Return a parameter's main name. An unknown one is its own."""
        return self.main_names.get(spelling, spelling)

    def in_main_names(self, params: Params) -> Params:
        """Return the parameters under their main names."""
        return {self.main_name(spelling): value for spelling, value in params.items()}


def warn_of(key: str, problem: str) -> None:
    """Warn of a problem with one of the `booster_params`."""
    warn([SettingWarning(f"booster_params: {key!r} {problem}")])


def warn_of_unknown(key: str, known: Iterable[str], booster: str) -> None:
    """Warn of a parameter that the booster does not have, and name the nearest that it has."""
    close = difflib.get_close_matches(str(key), list(known), n=1, cutoff=0.75)
    hint = f"; did you mean {close[0]!r}?" if close else ""
    warn_of(key, f"is no parameter of {booster}, and has no effect{hint}")


def read_booster_params(given: Params | None, vocabulary: Vocabulary, arguments: Params) -> Params:
    """Return the user's `booster_params` under their main names. `arguments` holds the classifier's own."""
    if given is None:
        return {}
    if not isinstance(given, dict):
        raise ValueError(f"booster_params must be a dict, got {type(given).__name__}")
    argument_for = {vocabulary.main_name(name): name for name, value in arguments.items() if value is not None}

    params: Params = {}
    for key, value in given.items():
        name = vocabulary.main_name(key)
        if key in _REFUSED:
            raise ValueError(f"booster_params cannot set {key!r}: {_REFUSED[key]}")
        if name in vocabulary.idle:
            warn_of(key, f"has no effect: {vocabulary.idle[name]}")
            continue
        if value is None:
            continue
        if name in params and params[name] != value:
            warn_of(key, f"overrides another spelling of {name!r}; give it once")
        argument = argument_for.get(name)
        # Equal numbers in Hessian units differ all the same: only the argument is in those of log-loss.
        if argument is not None and (arguments[argument] != value or argument in _IN_HESSIAN_UNITS):
            warn_of(key, f"overrides {argument}={arguments[argument]!r}; give it once")
        params[name] = value
    return params


def read_stock_arguments(arguments: Params, rule: Rule, rate: float) -> Params:
    """Return those of the `STOCK_ARGUMENTS` that are set, converted from log-loss's units to the rule's.

    Every rule has log-loss's gradient. Its Hessian at the base `rate` is ``1 / w(rate)``, where that of log-loss is
    ``rate * (1 - rate)``, so a penalty on the Hessian shrinks by their ratio.
    """
    hessian_ratio = 1 / (float(rule.weight(rate)) * rate * (1 - rate))
    params = {}
    for name in STOCK_ARGUMENTS:
        if arguments[name] is not None:
            value = _checked(arguments[name], name)
            params[name] = value * hessian_ratio if name in _IN_HESSIAN_UNITS else value
    return params


def read_depth(max_depth: Any) -> int:
    """Return the trees' depth. XGBoost's 0 and LightGBM's -1 mean no limit, and give 0, which both read so."""
    is_integer = isinstance(max_depth, Integral) and not isinstance(max_depth, bool)
    if is_integer and max_depth in (0, -1):
        return 0
    return check_count(max_depth, "max_depth")


def _checked(value: object, name: str) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if is_number else np.nan  # type: ignore[arg-type]
    if name in _SHARES and not 0 < number <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, or None, got {value!r}")
    if not 0 <= number < np.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, or None, got {value!r}")
    return number
