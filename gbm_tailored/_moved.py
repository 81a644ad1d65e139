"""Where released names live today. Programs import them by their old paths, and pickles name those paths too."""

from __future__ import annotations

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "gbm_tailored"

#: Old module -> new module -> names. "Old=New" marks a name that changed too.
MOVED: dict[str, dict[str, str]] = {
    "_analysis": {"support.alerts": "OverlapWarning"},
    "_columns": {"inputs.columns": "UnsupportedValueError"},
    "_covariates": {"inputs.covariates": "Schema"},
    "cross_fitting": {
        "effect.scores": "cross_fit_propensity",
        "cross_fitting.other_models": "check_model",
        "inputs.validation": "relative_weights",
        "support.progress": "PROGRESS_DELAY progress_bar",
        "_retired.cross_fitting": "cross_fit_outcomes cross_fit_scores",
    },
    "dask.cluster": {"dask.blocks": "DistributedSample=DistributedBlocks"},
    "dask.frames": {"dask.retired": "Layout read_partitions"},
    "dask.training": {"dask.retired": "Part cross_fit"},
    "diagnostics": {
        "diagnostics.overlap": "POOR_OVERLAP_SHARE SCARCE scarce_share",
        "diagnostics.tables": "diagnose_sample",
    },
    "effect": {"effect.local": "estimate_effect"},
    "estimators": {
        "effect.arrays": "aipw hajek ipw",
        "study.arrays": "checked_sample",
        "estimators.formulas": "estimate",
        "estimators.intervals": "METHODS Estimate estimate_table pool",
    },
    "models.canonical": {"models.classifiers.merged_rows": "canonical_rows"},
    "models.outcome": {
        "models.outcome.model": "MAX_ROUNDS OutcomeModel OutcomeStart OutcomeUnits predict_outcomes with_treatment",
        "_retired.cross_fitting": "cross_fit_default_outcomes",
        "_retired.ridge_part": "PATIENCE TREE_PARAMS learning_rate",
    },
    "models.outcome_linear": {
        "_retired.ridge_part": "MAX_LINEAR_COLUMNS MAX_PRODUCTS MAX_SCREENED_COLUMNS PRODUCTS_FROM_ROWS "
        "LinearPart OutcomeScale Products"
    },
    "objectives": {"objectives.metrics": "_Metric=Metric"},
    "plots": {"report.plots": "balance estimates overlap"},
    "recalibration": {
        "estimators.recalibration": "MAX_EXCESS_WEIGHT MAX_SLOPE MAX_TILT CannotBalanceError recalibrate"
    },
    "result": {"results.result": "EffectResult"},
    "table": {"support.table": "Table format_cell"},
}

_FOLDERS = {
    ("effect", "analysis"): "fitting_record options review split",
    ("effect", "results"): "comparison follow_ups result sensitivity subgroups",
    ("models", "models.classifiers"): "base boosted lgbm linear merged_rows mlp storage xgb",
    ("models", "_retired"): "local_slopes",
}
#: Old module -> new module, for those that moved whole. Both paths give the very same module.
RENAMED = {f"{old}.{name}": f"{new}.{name}" for (old, new), names in _FOLDERS.items() for name in names.split()}


def forward(module: str) -> Callable[[str], Any]:
    """Return a ``__getattr__`` that finds the names which have left `module`."""
    path = module.removeprefix(f"{_PACKAGE}.")
    homes = {
        entry.partition("=")[0]: (home, entry.rpartition("=")[2])
        for home, names in MOVED.get(path, {}).items()
        for entry in names.split()
    }

    def find(name: str) -> Any:
        if name in homes:
            home, new_name = homes[name]
            return getattr(import_module(f"{_PACKAGE}.{home}"), new_name)
        if f"{path}.{name}" in RENAMED:
            return import_module(f"{module}.{name}")
        if name == "__all__":
            return [known for known in (*vars(sys.modules[module]), *homes) if not known.startswith("_")]
        if name in sys.modules[_PACKAGE].__all__:  # Old modules also held the public names that they imported.
            return getattr(sys.modules[_PACKAGE], name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class OldPaths(MetaPathFinder, Loader):
    """Supplies the old modules that have no file any more. It is asked after the ordinary finders."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == _PACKAGE and (rest in MOVED or rest in RENAMED) else None

    def exec_module(self, module: ModuleType) -> None:
        if new := RENAMED.get(module.__name__.removeprefix(f"{_PACKAGE}.")):
            sys.modules[module.__name__] = import_module(f"{_PACKAGE}.{new}")
        else:
            vars(module)["__getattr__"] = forward(module.__name__)
