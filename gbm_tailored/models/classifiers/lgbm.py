"""The LightGBM classifier."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..._moved import forward
from ...inputs.covariates import Covariates
from ...objectives import LightGBMObjective
from . import lgbm_params
from .boosted import BoostedClassifier, TreeJob, thread_count
from .lgbm_params import LIGHTGBM_BASICS as LIGHTGBM_BASICS

__getattr__ = forward(__name__)


def lightgbm_subset(whole: Any, rows: np.ndarray, label: np.ndarray, w: Any, start: np.ndarray) -> Any:
    """Return rows of a binned data set, ascending, with their own labels, weights and starting margins."""
    subset = whole.subset(rows.tolist()).construct()
    return subset.set_label(label).set_weight(w).set_init_score(start)


class TailoredLGBMClassifier(BoostedClassifier):
    __doc__ = BoostedClassifier.__doc__
    _objective_type, _library = LightGBMObjective, "lightgbm"
    _vocabulary, _merge = staticmethod(lgbm_params.vocabulary), staticmethod(lgbm_params.merge)

    def _train(self, job: TreeJob, data: Covariates, t: np.ndarray, w: Any) -> tuple[Any, np.ndarray]:
        import lightgbm

        params = job.params | {"objective": "none"}
        table = partial(lightgbm.Dataset, categorical_feature=list(data.schema.categories), params=params)
        starts, whole = job.starts(data.values), data.parent
        if whole is None or data.rows is None:
            dataset = table(data.values, t, weight=w, init_score=starts)
        else:
            key = ("lgb", params.get("max_bin"), repr(self.booster_params))
            binned = whole.shared(key, lambda: table(whole.values).construct())
            dataset = lightgbm_subset(binned, data.rows, t, w, starts)
        booster = lightgbm.Booster(params, dataset)
        for _ in range(job.rounds):
            if booster.update(fobj=job.objective) and job.until_flat:
                break
        trees = lightgbm.Booster(model_str=booster.model_to_string())
        if params.get("boosting") == "dart":  # Asked for its training margins, it would drop some trees first.
            return trees, starts + trees.predict(data.values, raw_score=True)
        return trees, booster.eval_train(lambda z, _: ("margins", z.copy(), False))[-1][2]

    def _set_start(self, start: float) -> None:
        LightGBMObjective.add_start(self.booster_, start)

    def _booster_margins(self, data: Covariates) -> np.ndarray:
        return self.booster_.predict(
            data.values, raw_score=True, num_threads=thread_count(self.n_jobs, 10 * data.values.size)
        )

    def _gains(self) -> np.ndarray:
        return self.booster_.feature_importance("gain")

    def _booster_text(self) -> str:
        return self.booster_.model_to_string()

    def _restore(self, text: str, start: float) -> None:
        import lightgbm

        self.booster_ = lightgbm.Booster(model_str=text)
