"""XGBoost's parameters: their spellings, and those that depend on one another."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

from ...inputs.covariates import Schema
from ...inputs.roles import covariate_position
from .booster_params import Vocabulary, warn_of_unknown

VOCABULARY = Vocabulary(
    main_names={
        "eta": "learning_rate",
        "lambda": "reg_lambda",
        "alpha": "reg_alpha",
        "min_split_loss": "gamma",
        "random_state": "seed",
        "n_jobs": "nthread",
    },
    idle={
        "eval_metric": "there is no validation set",
        "boost_from_average": "the start is set by fit_intercept",
        "enable_categorical": "columns of text, or with a categorical dtype, are always categories",
        "missing": "mark missing values in X as NaN",
    },
)
_TREE_DEFAULTS = ("max_depth", "reg_alpha", "reg_lambda", "gamma", "min_child_weight", "max_delta_step", "max_bin")


def _by_position(params: dict[str, Any], schema: Schema) -> dict[str, Any]:
    """The booster sees no column names, so constraints that use them are translated."""
    monotone, interactions = params.get("monotone_constraints"), params.get("interaction_constraints")
    if isinstance(monotone, dict):
        signs = {covariate_position(schema, name, "monotone_constraints"): sign for name, sign in monotone.items()}
        params["monotone_constraints"] = tuple(signs.get(j, 0) for j in range(schema.width))
    elif isinstance(monotone, list):
        params["monotone_constraints"] = tuple(monotone)
    if isinstance(interactions, (list, tuple)):

        def position(name: Any) -> int:
            return covariate_position(schema, name, "interaction_constraints") if isinstance(name, str) else int(name)

        params["interaction_constraints"] = json.dumps([list(map(position, group)) for group in interactions])
    return params


def merge(defaults: dict[str, Any], given: dict[str, Any], depth_is_given: bool, schema: Schema) -> dict[str, Any]:
    """Return the parameters for training. Both dicts use main names."""
    if given.get("booster") == "gblinear":  # Its penalties have the trees' names, but other units.
        defaults = {name: value for name, value in defaults.items() if name not in _TREE_DEFAULTS}
    elif given.get("max_leaves") and not depth_is_given:
        defaults = defaults | {"max_depth": 0}  # Our shallow default would cap the leaves.
    return _by_position(defaults | {"validate_parameters": False} | given, schema)


def _names(config: Any) -> Iterator[str]:
    for key, value in config.items() if isinstance(config, dict) else enumerate(config):
        yield from _names(value) if isinstance(value, (dict, list)) else [str(key)]


def warn_of_unused(booster: Any, given: dict[str, Any]) -> None:
    """A trained booster's configuration lists every parameter that its mode has."""
    config = json.loads(booster.save_config())["learner"]
    known = {*_names(config), "verbosity", "use_rmm", "use_cuda_async_pool"}
    for name in given.keys() - known:
        warn_of_unknown(name, sorted(known), f"XGBoost's {config['learner_train_param']['booster']} booster")
