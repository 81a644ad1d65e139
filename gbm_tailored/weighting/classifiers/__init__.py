"""The scikit-learn classifiers.

`base` reads labels and covariates, and turns margins into probabilities. `linear` and `mlp` stand on it alone. The
boosted classifiers share `boosted`, which takes its parameters from `settings`, grows trees in `training`, watches an
``eval_set`` in `evaluation`, and saves through `storage`. `xgb` and `lgbm` hold what is each library's own.
"""
