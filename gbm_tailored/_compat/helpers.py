"""Where the helpers are that earlier releases offered, and that are neither public nor stored.

A helper that moves needs a new home here. One whose parameters change needs a wrapper in `_compat`, as its home.
"""

#: Each helper's released name, and its home as "module:name" relative to the package.
HELPERS: dict[str, str] = {
    # _core
    "format_cell": "_core.formats:format_cell",
    "relative_weights": "_core.inputs.validation:relative_weights",
    "checked_sample": "_core.rows.records:read_arrays",
    "progress_bar": "_core.runtime:progress_bar",
    # plugin/rules
    "rule_from_json": "plugin.rules:rule_from_json",
    # weighting/classifiers
    "TailoredClassifier": "weighting.classifiers.base:TailoredClassifier",
    "draw_seed": "weighting.classifiers.base:draw_seed",
    "BoostedClassifier": "weighting.classifiers.boosted:BoostedClassifier",
    "base_rate_shift": "weighting.classifiers.training:base_rate_shift",
    "thread_count": "weighting.classifiers.training:thread_count",
    "lightgbm_subset": "weighting.classifiers.lgbm:lightgbm_subset",
    "canonical_rows": "weighting.classifiers.base:canonical_rows",
    "load": "weighting.classifiers.storage:load",
    "save": "weighting.classifiers.storage:save",
    "feature_types": "weighting.classifiers.xgb:feature_types",
    "xgboost_margins": "weighting.classifiers.xgb:xgboost_margins",
    # weighting/cross_fitting
    "check_model": "weighting.cross_fitting.other_models:check_model",
    # weighting/diagnostics
    "scarce_share": "weighting.diagnostics.overlap:scarce_share",
    "diagnose_sample": "weighting.diagnostics.tables:diagnose_sample",
    # weighting/estimators
    "estimate": "weighting.estimators.formulas:estimate",
    "estimate_table": "weighting.estimators.intervals:estimate_table",
    "pool": "weighting.estimators.intervals:pool",
    "recalibrate": "weighting.estimators.recalibration:recalibrate",
    # studies/pipeline
    "predict_outcomes": "studies.pipeline.outcome.model:predict_outcomes",
    "with_treatment": "studies.pipeline.outcome.model:with_treatment",
    # studies/report
    "balance": "studies.report.plots:balance",
    "estimates": "studies.report.plots:estimates",
    "overlap": "studies.report.plots:overlap",
    # dask
    "DistributedSample": "dask.blocks:DistributedBlocks",
    "Cluster": "dask.cluster:Cluster",
    # _compat
    "cross_fit_default_outcomes": "_compat.cross_fitting:cross_fit_default_outcomes",
    "cross_fit_outcomes": "_compat.cross_fitting:cross_fit_outcomes",
    "cross_fit_scores": "_compat.cross_fitting:cross_fit_scores",
    "Layout": "_compat.dask_helpers:Layout",
    "Part": "_compat.dask_helpers:Part",
    "cross_fit": "_compat.dask_helpers:cross_fit",
    "read_partitions": "_compat.dask_helpers:read_partitions",
    "LinearPart": "_compat.ridge_part:LinearPart",
    "OutcomeScale": "_compat.ridge_part:OutcomeScale",
    "Products": "_compat.ridge_part:Products",
    "learning_rate": "_compat.ridge_part:learning_rate",
}
