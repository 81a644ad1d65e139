"""The LightGBM classifier, and what it must know of LightGBM's parameters."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..._core.inputs.covariates import Covariates, Schema
from ...plugin.objectives import LightGBMObjective
from .boosted import BoostedClassifier, TreeJob, thread_count
from .booster_params import Params, Vocabulary, warn_of, warn_of_unknown

#: LightGBM settings under which a fit repeats exactly and a column of few rows can still be split. The bins come
#: from a sample, since sorting LightGBM's usual one takes as long as growing our trees.
LIGHTGBM_BASICS = {
    "deterministic": True,
    "force_row_wise": True,
    "min_data_in_bin": 1,
    "min_data_per_group": 10,
    "bin_construct_sample_cnt": 40_000,
}
_IDLE_BECAUSE = {
    "it belongs to LightGBM's own objectives": """alpha boost_from_average fair_c is_unbalance label_gain
        lambdarank_norm lambdarank_position_bias_regularization lambdarank_truncation_level objective_seed
        poisson_max_delta_step reg_sqrt sigmoid tweedie_variance_power bagging_by_query""",
    "there is no validation set": """auc_mu_weights early_stopping_min_delta early_stopping_round eval_at
        first_metric_only is_provide_training_metric metric metric_freq multi_error_top_k valid""",
    "it belongs to prediction": """num_iteration_predict pred_early_stop pred_early_stop_freq pred_early_stop_margin
        predict_contrib predict_disable_shape_check predict_leaf_index predict_raw_score start_iteration_predict""",
    "it belongs to LightGBM's own files": """config convert_model convert_model_language data group_column header
        ignore_column input_model label_column output_model output_result parser_config_file precise_float_parser
        refit_decay_rate save_binary snapshot_freq task two_round weight_column""",
    "give such columns a categorical dtype": "categorical_feature",
    "linear trees conflict with the start": "linear_lambda",
}
#: These run, but not as LightGBM's documentation suggests.
_MISLEADING = {
    "min_data_in_leaf": "is only roughly kept, since LightGBM counts rows by their Hessians; see min_child_weight",
    "pos_bagging_fraction": "samples one arm, which biases the scores; use subsample",
    "neg_bagging_fraction": "samples one arm, which biases the scores; use subsample",
    "use_quantized_grad": "rounds the tails' tiny Hessians to zero, which distorts the scores",
}
_DART = ("drop_rate", "drop_seed", "max_drop", "skip_drop", "uniform_drop", "xgboost_dart_mode")
_BAGGING = ("bagging_fraction", "pos_bagging_fraction", "neg_bagging_fraction")
_MONOTONE = ("monotone_penalty", "monotone_constraints_method")
#: A tree of a given depth gets all its leaves, up to this depth.
_FULL_DEPTH = 12


def lightgbm_subset(whole: Any, rows: np.ndarray, label: np.ndarray, w: Any, start: np.ndarray) -> Any:
    """Return rows of a binned data set, ascending, with their own labels, weights and starting margins."""
    subset = whole.subset(rows.tolist()).construct()
    return subset.set_label(label).set_weight(w).set_init_score(start)


class TailoredLGBMClassifier(BoostedClassifier):
    __doc__ = BoostedClassifier.__doc__
    _objective_type, _library = LightGBMObjective, "lightgbm"

    def _vocabulary(self) -> Vocabulary:
        from lightgbm.basic import _ConfigAliases

        spellings = _ConfigAliases._get_all_param_aliases()  # LightGBM has no public list.
        idle = {name: reason for reason, names in _IDLE_BECAUSE.items() for name in names.split()}
        return Vocabulary({alias: name for name, aliases in spellings.items() for alias in aliases}, idle)

    def _merge(self, defaults: Params, given: Params, depth_is_given: bool, schema: Schema) -> Params:
        main_names = self._vocabulary().main_names
        if given.get("boosting") in ("rf", "random_forest"):
            raise ValueError('booster_params cannot set boosting="rf": a random forest takes no custom objective')
        params = {main_names.get(key, key): value for key, value in (defaults | LIGHTGBM_BASICS).items()} | given
        if given.get("force_col_wise"):
            params["force_row_wise"] = given.get("force_row_wise", False)
        if "num_leaves" not in given:
            depth = int(params["max_depth"])
            params["num_leaves"] = 2 ** min(depth, _FULL_DEPTH) if depth > 0 else 31
        elif not depth_is_given:
            params["max_depth"] = -1  # Our shallow default would cap the leaves.
        is_goss = "goss" in (given.get("boosting"), given.get("data_sample_strategy"))
        bags = any(given.get(name, 1) != 1 for name in _BAGGING)
        if bags and not is_goss:
            params.setdefault("bagging_freq", 1)

        modes = [
            (_BAGGING, not bags or params.get("bagging_freq"), "bagging_freq, and outside GOSS"),
            (("bagging_freq",), bags or not given.get("bagging_freq"), "a subsample below 1"),
            (_DART, given.get("boosting") == "dart", 'boosting="dart"'),
            (("top_rate", "other_rate"), is_goss, 'data_sample_strategy="goss"'),
            (_MONOTONE, "monotone_constraints" in given, "monotone_constraints"),
        ]
        lacking = {name: need for names, is_on, need in modes if not is_on for name in names}
        for name, value in given.items():
            if name not in main_names:
                warn_of_unknown(name, main_names, "LightGBM")
            elif name in lacking:
                warn_of(name, f"has no effect without {lacking[name]}")
            elif name in _MISLEADING and value:
                warn_of(name, _MISLEADING[name])
        return params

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
        threads = thread_count(self.n_jobs, 10 * data.values.size)
        return self.booster_.predict(data.values, raw_score=True, num_threads=threads)

    def _gains(self) -> np.ndarray:
        return self.booster_.feature_importance("gain")

    def _booster_text(self) -> str:
        return self.booster_.model_to_string()

    def _restore(self, text: str, start: float) -> None:
        import lightgbm

        self.booster_ = lightgbm.Booster(model_str=text)
