"""Merge a user's `booster_params` with our defaults, so that each one works as documented or gets a message."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..._core.warnings import SettingWarning, warn

Params = dict[str, Any]
_REFUSED = {
    **dict.fromkeys(("objective", "objective_type", "application", "app", "loss"), "use rule="),
    **dict.fromkeys(("n_estimators", "num_boost_round", "num_iterations", "num_trees"), "use n_estimators="),
    **dict.fromkeys(("scale_pos_weight", "is_unbalance"), "a custom objective ignores it; use sample_weight"),
    **dict.fromkeys(("early_stopping_rounds", "early_stopping_round"), "there is no validation set"),
    **dict.fromkeys(("base_score", "linear_tree", "linear_trees"), "it conflicts with the start; see fit_intercept"),
}


@dataclass(frozen=True)
class Vocabulary:
    """A booster's parameters. `main_names` maps every spelling to one of them; `idle` says why some do nothing."""

    main_names: Mapping[str, str]
    idle: Mapping[str, str]


def warn_of(key: str, problem: str) -> None:
    warn([SettingWarning(f"booster_params: {key!r} {problem}")])


def warn_of_unknown(key: str, known: Iterable[str], booster: str) -> None:
    close = difflib.get_close_matches(str(key), list(known), 1, 0.75)
    hint = f"; did you mean {close[0]!r}?" if close else ""
    warn_of(key, f"is no parameter of {booster}, and has no effect{hint}")


def read_booster_params(given: Any, vocabulary: Vocabulary, arguments: Mapping[str, Any]) -> Params:
    """Return the user's parameters under their main names. `arguments` holds the classifier's own."""
    if given is not None and not isinstance(given, dict):
        raise ValueError(f"booster_params must be a dict, got {type(given).__name__}")
    params: Params = {}
    own = {vocabulary.main_names.get(name, name): (name, value) for name, value in arguments.items()}
    for key, value in (given or {}).items():
        if key in _REFUSED:
            raise ValueError(f"booster_params cannot set {key!r}: {_REFUSED[key]}")
        name = vocabulary.main_names.get(key, key)
        if name in vocabulary.idle:
            warn_of(key, f"has no effect: {vocabulary.idle[name]}")
        elif value is not None:
            if name in params and params[name] != value:
                warn_of(key, f"overrides another spelling of {name!r}; give it once")
            if name in own and own[name][1] is not None and own[name][1] != value:
                warn_of(key, f"overrides {own[name][0]}={own[name][1]!r}; give it once")
            params[name] = value
    return params
