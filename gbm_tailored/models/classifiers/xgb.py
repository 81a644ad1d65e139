"""The XGBoost classifier."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..._moved import forward
from ...inputs.covariates import Covariates, Schema
from ...objectives import XGBoostObjective
from ...rules import Rule
from ...study.records import Design
from ...support.alerts import DataWarning, give
from . import xgb_params
from .boosted import BoostedClassifier, TreeJob, thread_count

__getattr__ = forward(__name__)


def feature_types(width: int, categorical: Any) -> list[str]:
    return ["c" if j in categorical else "q" for j in range(width)]


def xgboost_margins(booster: Any, values: Any, schema: Schema, threads: int, base_margin: Any = None) -> np.ndarray:
    import xgboost

    layout = {"feature_types": feature_types(values.shape[1], schema.categories), "enable_categorical": True}
    return booster.predict(
        xgboost.DMatrix(schema.for_float32(values), base_margin=base_margin, nthread=threads, **layout),
        output_margin=True,
    )


def _is_linear(booster: Any) -> bool:
    return '"gblinear"' in booster.save_config()


def xgboost_gains(booster: Any) -> np.ndarray:
    """Return each column's total gain, or the size of its coefficient in a linear booster."""
    gains = booster.get_score(importance_type="weight" if _is_linear(booster) else "total_gain")
    return np.array([abs(gains.get(f"f{j}", 0.0)) for j in range(booster.num_features())])


def ends_flat(booster: Any) -> bool:
    """Say whether the last round's trees have no split."""
    if _is_linear(booster):
        return False
    return all(tree.count("leaf=") == 1 for tree in booster[booster.num_boosted_rounds() - 1 :].get_dump())


class TailoredXGBClassifier(BoostedClassifier):
    __doc__ = BoostedClassifier.__doc__
    _objective_type, _library = XGBoostObjective, "xgboost"
    _vocabulary, _merge = staticmethod(lambda: xgb_params.VOCABULARY), staticmethod(xgb_params.merge)

    def _fit_design(self, rule: Rule, design: Design, cross_fitting: bool) -> None:
        super()._fit_design(rule, design, cross_fitting)
        schema = design.X.schema
        if schema.offsets and not cross_fitting:
            shifts = ", ".join(f"{offset!r} from {schema.describe(j)}" for j, offset in schema.offsets)
            message = f"To suit XGBoost's float32, this model subtracts {shifts}. Do the same before using booster_."
            give([DataWarning(message)])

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
        xgb_params.warn_of_unused(booster, {k: v for k, v in (self.booster_params or {}).items() if k in params})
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
