"""The LightGBM classifier."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..._moved import forward
from ...inputs.covariates import Covariates, Schema
from ...objectives import LightGBMObjective
from . import lgbm_params
from .boosted import BoostedClassifier, TreeJob, thread_count
from .booster_params import Vocabulary

__getattr__ = forward(__name__)

#: LightGBM settings under which a fit repeats exactly and a column of few rows can still be split. The bins come
#: from a sample, since sorting LightGBM's usual one takes as long as growing our trees.
LIGHTGBM_BASICS = {
    "deterministic": True,
    "force_row_wise": True,
    "min_data_in_bin": 1,
    "min_data_per_group": 10,
    "bin_construct_sample_cnt": 40_000,
}


def lightgbm_subset(whole: Any, rows: np.ndarray, label: np.ndarray, w: Any, start: np.ndarray) -> Any:
    """Return rows of a binned data set, ascending, with their own labels, weights and starting margins."""
    subset = whole.subset(rows.tolist()).construct()
    return subset.set_label(label).set_weight(w).set_init_score(start)


class TailoredLGBMClassifier(BoostedClassifier):
    __doc__ = BoostedClassifier.__doc__
    _objective_type, _library = LightGBMObjective, "lightgbm"

    def _vocabulary(self) -> Vocabulary:
        return lgbm_params.vocabulary()

    def _merge(
        self, defaults: dict[str, Any], given: dict[str, Any], depth_is_given: bool, schema: Schema
    ) -> dict[str, Any]:
        return lgbm_params.merge(self._vocabulary().main(defaults | LIGHTGBM_BASICS), given, depth_is_given)

    def _train(self, job: TreeJob, data: Covariates, t: np.ndarray, w: Any) -> tuple[Any, np.ndarray]:
        import lightgbm

        params = job.params
        table = partial(
            lightgbm.Dataset, categorical_feature=list(data.schema.categories), params=params | {"objective": "none"}
        )
        starts, whole, margins = job.starts(data.values), data.parent, []

        def keep_margins(z: np.ndarray, _: Any) -> list[Any]:
            margins.append(z.copy())
            return []

        try:
            if whole is None or data.rows is None:
                dataset = table(data.values, t, weight=w, init_score=starts)
            else:
                binned = whole.shared(
                    ("lgb", params.get("max_bin"), repr(self.booster_params)), lambda: table(whole.values).construct()
                )
                dataset = lightgbm_subset(binned, data.rows, t, w, starts)
            booster = lightgbm.Booster(params | {"objective": "none"}, dataset)
            for _ in range(job.rounds):
                if booster.update(fobj=params["objective"]) and job.until_flat:
                    break
        except lightgbm.basic.LightGBMError as error:
            raise ValueError(f"LightGBM refused to train with booster_params={self.booster_params}: {error}") from error
        trees = lightgbm.Booster(model_str=booster.model_to_string())
        if params.get("boosting") == "dart":  # Asked for its training margins, it would drop some trees first.
            return trees, starts + trees.predict(data.values, raw_score=True)
        booster.eval_train(keep_margins)
        return trees, margins[0]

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
