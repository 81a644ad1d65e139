"""LightGBM's parameters: their spellings, and those that depend on one another."""

from __future__ import annotations

from functools import cache
from typing import Any

from ...inputs.covariates import Schema
from .booster_params import Vocabulary, warn_of, warn_of_unknown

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
#: A tree of a given depth gets all its leaves, up to this depth.
_FULL_DEPTH = 12


@cache
def vocabulary() -> Vocabulary:
    from lightgbm.basic import _ConfigAliases

    spellings = _ConfigAliases._get_all_param_aliases()  # LightGBM has no public list.
    idle = {name: reason for reason, names in _IDLE_BECAUSE.items() for name in names.split()}
    return Vocabulary({alias: name for name, aliases in spellings.items() for alias in aliases}, idle)


def _warn_of_mode(given: dict[str, Any], names: tuple[str, ...], is_on: bool, needs: str) -> None:
    for name in names:
        if name in given and not is_on:
            warn_of(name, f"has no effect without {needs}")


def merge(defaults: dict[str, Any], given: dict[str, Any], depth_is_given: bool, schema: Schema) -> dict[str, Any]:
    """Return the parameters for training. `given` uses main names."""
    for name in given:
        if name not in vocabulary().main_names:
            warn_of_unknown(name, vocabulary().main_names, "LightGBM")
        elif name in _MISLEADING and given[name]:
            warn_of(name, _MISLEADING[name])
    params = vocabulary().main(defaults | LIGHTGBM_BASICS) | given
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
    _warn_of_mode(given, _BAGGING, not bags or bool(params.get("bagging_freq")), "bagging_freq, and outside GOSS")
    _warn_of_mode(given, ("bagging_freq",), bags or not given.get("bagging_freq"), "a subsample below 1")
    _warn_of_mode(given, _DART, given.get("boosting") == "dart", 'boosting="dart"')
    _warn_of_mode(given, ("top_rate", "other_rate"), is_goss, 'data_sample_strategy="goss"')
    _warn_of_mode(
        given,
        ("monotone_penalty", "monotone_constraints_method"),
        "monotone_constraints" in given,
        "monotone_constraints",
    )
    if given.get("boosting") in ("rf", "random_forest"):
        raise ValueError('booster_params cannot set boosting="rf": LightGBM\'s random forest takes no custom objective')
    return params
