"""The XGBoost classifier, and what it must know of XGBoost's parameters."""

from __future__ import annotations

import json
import re
from functools import partial
from typing import Any

import numpy as np

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.inputs.roles import covariate_position
from ..._core.rows.records import Design
from ..._core.warnings import DataWarning, warn
from ...plugin.objectives import XGBoostObjective
from ...plugin.rules import Rule
from .boosted import BoostedClassifier, TreeJob, thread_count
from .booster_params import Params, Vocabulary, warn_of_unknown

_MAIN_NAMES = {
    "eta": "learning_rate",
    "lambda": "reg_lambda",
    "alpha": "reg_alpha",
    "min_split_loss": "gamma",
    "random_state": "seed",
    "n_jobs": "nthread",
}
_IDLE = {
    "eval_metric": "there is no validation set",
    "boost_from_average": "the start is set by fit_intercept",
    "enable_categorical": "columns of text, or with a categorical dtype, are always categories",
    "missing": "mark missing values in X as NaN",
}
_TREE_DEFAULTS = ("max_depth", "reg_alpha", "reg_lambda", "gamma", "min_child_weight", "max_delta_step", "max_bin")


def _by_position(params: Params, schema: Schema) -> Params:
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


def _warn_of_unused(booster: Any, given: Params) -> None:
    """A trained booster's configuration lists every parameter that its mode has."""
    config = booster.save_config()
    known = {*re.findall(r'"(\w+)":\s*"', config), "verbosity", "use_rmm", "use_cuda_async_pool"}
    mode = json.loads(config)["learner"]["learner_train_param"]["booster"]
    for name in given.keys() - known:
        warn_of_unknown(name, sorted(known), f"XGBoost's {mode} booster")


def feature_types(width: int, categorical: Any) -> list[str]:
    return ["c" if j in categorical else "q" for j in range(width)]


def xgboost_margins(booster: Any, values: Any, schema: Schema, threads: int, base_margin: Any = None) -> np.ndarray:
    import xgboost

    layout = {"feature_types": feature_types(values.shape[1], schema.categories), "enable_categorical": True}
    matrix = xgboost.DMatrix(schema.for_float32(values), base_margin=base_margin, nthread=threads, **layout)
    return booster.predict(matrix, output_margin=True)


def _is_linear(booster: Any) -> bool:
    return '"gblinear"' in booster.save_config()


def xgboost_gains(booster: Any) -> np.ndarray:
    """Return each column's total gain, or the size of its coefficient in a linear booster."""
    gains = booster.get_score(importance_type="weight" if _is_linear(booster) else "total_gain")
    return np.array([abs(gains.get(f"f{j}", 0.0)) for j in range(booster.num_features())])


def ends_flat(booster: Any) -> bool:
    """Say whether the last round's trees have no split."""
    last = booster.num_boosted_rounds() - 1
    return not _is_linear(booster) and all(tree.count("leaf=") == 1 for tree in booster[last:].get_dump())


class TailoredXGBClassifier(BoostedClassifier):
    __doc__ = BoostedClassifier.__doc__
    _objective_type, _library = XGBoostObjective, "xgboost"

    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(_MAIN_NAMES, _IDLE)

    def _merge(self, defaults: Params, given: Params, depth_is_given: bool, schema: Schema) -> Params:
        if given.get("booster") == "gblinear":  # Its penalties have the trees' names, but other units.
            defaults = {name: value for name, value in defaults.items() if name not in _TREE_DEFAULTS}
        elif given.get("max_leaves") and not depth_is_given:
            defaults = defaults | {"max_depth": 0}  # Our shallow default would cap the leaves.
        return _by_position(defaults | {"validate_parameters": False} | given, schema)

    def _fit_design(self, rule: Rule, design: Design, cross_fitting: bool) -> None:
        super()._fit_design(rule, design, cross_fitting)
        schema = design.X.schema
        if schema.offsets and not cross_fitting:
            shifts = ", ".join(f"{offset!r} from {schema.describe(j)}" for j, offset in schema.offsets)
            message = f"To suit XGBoost's float32, this model subtracts {shifts}. Do the same before using booster_."
            warn([DataWarning(message)])

    def _train(self, job: TreeJob, data: Covariates, t: np.ndarray, w: Any) -> tuple[Any, np.ndarray]:
        import xgboost

        params, types = job.params, feature_types(data.shape[1], data.schema.categories)
        values = data.schema.for_float32(data.values)
        layout = {"feature_types": types, "enable_categorical": True, "nthread": params.get("nthread")}
        if params.get("tree_method", "hist") not in ("hist", "auto") or params.get("booster") == "gblinear":
            matrix = xgboost.DMatrix(values, t, weight=w, **layout)
        else:
            binned = partial(xgboost.QuantileDMatrix, max_bin=params["max_bin"], **layout)
            whole, key = data.parent, ("xgb", params["max_bin"])
            cuts = whole and whole.shared(key, lambda: binned(whole.schema.for_float32(whole.values)))
            matrix = binned(values, t, weight=w, ref=cuts)
        if job.objective.pilot is not None:
            matrix.set_base_margin(job.starts(data.values))
        booster = xgboost.Booster(params, [matrix])  # xgboost.train would drop the margins that it has cached
        for step in range(job.rounds):
            booster.update(matrix, step, job.objective)
            if job.until_flat and ends_flat(booster):
                break
        margins = booster.predict(matrix, output_margin=True).astype(float)
        _warn_of_unused(booster, {k: v for k, v in (self.booster_params or {}).items() if k in params})
        XGBoostObjective(job.rule).stamp(booster)
        return booster.copy(), margins

    def _set_start(self, start: float) -> None:
        self.booster_.set_param("base_score", start)

    def _booster_margins(self, data: Covariates) -> np.ndarray:
        return xgboost_margins(self.booster_, data.values, data.schema, thread_count(self.n_jobs, data.values.size))

    def _gains(self) -> np.ndarray:
        return xgboost_gains(self.booster_)

    def _booster_text(self) -> str:
        return bytes(self.booster_.save_raw("json")).decode()

    def _restore(self, text: str, start: float) -> None:
        import xgboost

        self.booster_ = xgboost.Booster(model_file=bytearray(text.encode()))
        self._set_start(start)  # XGBoost before 3.1 silently ignores the base_score that later versions write.
