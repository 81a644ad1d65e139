"""Measurements that need a process of their own. Native training here never imports gbm_tailored."""

from __future__ import annotations

import resource
import sys
import time
from typing import Any

import numpy as np

#: The trees that every contender grows: each booster's stock size, at one learning rate.
TREES: dict[str, dict[str, Any]] = {
    "xgboost": {"max_depth": 6, "learning_rate": 0.1},
    "lightgbm": {"max_depth": -1, "num_leaves": 31, "learning_rate": 0.1, "verbose": -1, "force_row_wise": True},
}
NATIVE = {"xgboost": "binary:logistic", "lightgbm": "binary"}
#: The type in which each booster hands over its margins.
MARGIN_TYPE = {"xgboost": np.float32, "lightgbm": np.float64}


def make_data(rows: int, dtype: str = "float32", columns: int = 100) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns), dtype=np.dtype(dtype))
    logit = X[:, :20] @ np.linspace(0.5, 0.05, 20, dtype=np.float32) + 0.5 * X[:, 0] * X[:, 1]
    return X, (rng.random(rows) < 1 / (1 + np.exp(-logit))).astype(np.float32)


def make_dataset(library: str, X: np.ndarray, t: np.ndarray) -> Any:
    if library == "xgboost":
        import xgboost

        return xgboost.QuantileDMatrix(X, t)
    import lightgbm

    return lightgbm.Dataset(X, t, params={"feature_pre_filter": False, "verbose": -1}).construct()


def make_objective(library: str, rule: Any = "mse", **options: Any) -> Any:
    import gbm_tailored as gt

    kind = gt.XGBoostObjective if library == "xgboost" else gt.LightGBMObjective
    return kind(rule, **options)


def peak_memory(library: str, arm: str, rows: int, dtype: str) -> float:
    """Return the peak resident size, in MB, of a whole process that makes the data and trains."""
    module = __import__(library)
    objective = None if arm == "native" else make_objective(library)
    X, t = make_data(rows, dtype)
    params = {"objective": NATIVE[library]} if objective is None else objective.params(t)
    options = {"obj": objective} if library == "xgboost" else {}
    module.train(params | TREES[library], make_dataset(library, X, t), 10, **options)
    units_per_megabyte = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_megabyte


def first_callback(library: str, rows: int) -> float:
    """Return the seconds that the first callback takes, with the loading of its machine code."""
    t = (np.arange(rows) % 2).astype(np.float32)
    objective = make_objective(library)
    dataset = make_dataset(library, t[:, None], t)
    margins = np.zeros(rows, MARGIN_TYPE[library])
    start = time.perf_counter()
    objective(margins, dataset)
    return time.perf_counter() - start


if __name__ == "__main__":
    probe, library, *rest = sys.argv[1:]
    if probe == "memory":
        arm, rows, dtype = rest
        print(peak_memory(library, arm, int(rows), dtype))
    else:
        print(first_callback(library, int(rest[0])))
