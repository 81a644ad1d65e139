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
        "study.arrays": "checked_sample=read_arrays",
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


#: The modules of 9f97f59, and where each is.
REHOMED = {
    "_moved": "_compat.paths",
    "_retired": "_compat",
    "_retired.cross_fitting": "_compat.cross_fitting",
    "_retired.local_slopes": "_compat.local_slopes",
    "_retired.ridge_part": "_compat.ridge_part",
    "analysis": "studies.pipeline",
    "analysis.arms": "studies.arms.analysis",
    "analysis.clusters": "studies.pipeline.clusters",
    "analysis.dealing": "weighting.cross_fitting.dealing",
    "analysis.fitting_record": "studies.pipeline.fitting_record",
    "analysis.options": "studies.pipeline.options",
    "analysis.reading": "weighting.cross_fitting.reading",
    "analysis.remedies": "studies.pipeline.review",
    "analysis.review": "studies.pipeline.review",
    "analysis.run": "studies.pipeline.run",
    "analysis.screening": "weighting.cross_fitting.screening",
    "analysis.split": "studies.pipeline.split",
    "cross_fitting": "weighting.cross_fitting",
    "cross_fitting.backend": "weighting.cross_fitting.backend",
    "cross_fitting.default_outcomes": "studies.pipeline.outcome.cross_fitting",
    "cross_fitting.fitting": "weighting.cross_fitting.fitting",
    "cross_fitting.folds": "weighting.cross_fitting.folds",
    "cross_fitting.importance": "weighting.cross_fitting.importance",
    "cross_fitting.memory": "weighting.cross_fitting.memory",
    "cross_fitting.other_models": "weighting.cross_fitting.other_models",
    "cross_fitting.routing": "weighting.cross_fitting.routing",
    "dask.retired": "_compat.dask_helpers",
    "diagnostics": "weighting.diagnostics",
    "diagnostics.balance": "weighting.diagnostics.balance",
    "diagnostics.censoring": "weighting.diagnostics.censoring",
    "diagnostics.checks": "weighting.diagnostics.checks",
    "diagnostics.clusters": "weighting.diagnostics.clusters",
    "diagnostics.copies": "weighting.diagnostics.copies",
    "diagnostics.distances": "weighting.diagnostics.distances",
    "diagnostics.fit_quality": "weighting.diagnostics.fit_quality",
    "diagnostics.overlap": "weighting.diagnostics.overlap",
    "diagnostics.repeated_rows": "weighting.diagnostics.repeated_rows",
    "diagnostics.suspects": "weighting.diagnostics.suspects",
    "diagnostics.tables": "weighting.diagnostics.tables",
    "diagnostics.weights": "weighting.diagnostics.tables",
    "effect": "studies.effect",
    "effect.arms": "studies.arms.compare",
    "effect.arrays": "weighting.effects",
    "effect.local": "studies.effect.estimate",
    "effect.scores": "weighting.scores",
    "effect.survival": "studies.survival.estimate",
    "estimators": "weighting.estimators",
    "estimators.balancing": "weighting.estimators.balancing",
    "estimators.bounds": "weighting.estimators.bounds",
    "estimators.formulas": "weighting.estimators.formulas",
    "estimators.influence": "weighting.estimators.influence",
    "estimators.intervals": "weighting.estimators.intervals",
    "estimators.means": "weighting.estimators.means",
    "estimators.rare_events": "weighting.estimators.rare_events",
    "estimators.recalibration": "weighting.estimators.recalibration",
    "estimators.sensitivity": "weighting.estimators.sensitivity",
    "estimators.skewness": "weighting.estimators.influence",
    "estimators.subgroups": "weighting.estimators.subgroups",
    "estimators.targeting": "weighting.estimators.formulas",
    "estimators.tilt": "weighting.estimators.tilt",
    "heterogeneity": "studies.heterogeneity",
    "heterogeneity.cluster_levels": "studies.heterogeneity.cluster_levels",
    "heterogeneity.effects": "studies.heterogeneity.effects",
    "heterogeneity.gain": "studies.heterogeneity.gain",
    "heterogeneity.learners": "studies.heterogeneity.learners",
    "heterogeneity.new_rows": "studies.heterogeneity.new_rows",
    "heterogeneity.policy": "studies.heterogeneity.policy",
    "heterogeneity.ranking": "studies.heterogeneity.ranking",
    "heterogeneity.sample": "studies.heterogeneity.sample",
    "heterogeneity.stacking": "studies.heterogeneity.stacking",
    "heterogeneity.trees": "studies.heterogeneity.trees",
    "inputs": "_core.inputs",
    "inputs.arms": "_core.inputs.arms",
    "inputs.columns": "_core.inputs.columns",
    "inputs.covariates": "_core.inputs.covariates",
    "inputs.documents": "_core.files",
    "inputs.labels": "_core.inputs.labels",
    "inputs.outcome": "_core.inputs.outcome",
    "inputs.request": "_core.inputs.request",
    "inputs.roles": "_core.inputs.roles",
    "inputs.survival": "studies.survival.request",
    "inputs.treatment_rows": "_core.inputs.treatment_rows",
    "inputs.validation": "_core.inputs.validation",
    "models": "plugin.pilot",
    "models.classifiers": "weighting.classifiers",
    "models.classifiers.base": "weighting.classifiers.base",
    "models.classifiers.boosted": "weighting.classifiers.boosted",
    "models.classifiers.booster_params": "weighting.classifiers.booster_params",
    "models.classifiers.lgbm": "weighting.classifiers.lgbm",
    "models.classifiers.linear": "weighting.classifiers.linear",
    "models.classifiers.merged_rows": "weighting.classifiers.merged_rows",
    "models.classifiers.mlp": "weighting.classifiers.mlp",
    "models.classifiers.storage": "weighting.classifiers.storage",
    "models.classifiers.xgb": "weighting.classifiers.xgb",
    "models.outcome": "studies.pipeline.outcome",
    "models.outcome.model": "studies.pipeline.outcome.model",
    "models.outcome.stacking": "studies.pipeline.outcome.stacking",
    "models.pilot": "plugin.pilot.model",
    "models.terms": "plugin.pilot.terms",
    "models.terms.factors": "plugin.pilot.terms.factors",
    "models.terms.fitting": "plugin.pilot.terms.fitting",
    "models.terms.indexes": "plugin.pilot.terms.indexes",
    "models.terms.model": "plugin.pilot.terms.model",
    "models.terms.places": "plugin.pilot.terms.places",
    "models.terms.sampling": "plugin.pilot.terms.sampling",
    "models.terms.search": "plugin.pilot.terms.search",
    "models.terms.selection": "plugin.pilot.terms.selection",
    "models.terms.small_effects": "plugin.pilot.terms.small_effects",
    "objectives": "plugin.objectives",
    "objectives.base": "plugin.objectives.base",
    "objectives.datasets": "plugin.objectives.datasets",
    "objectives.errors": "plugin.objectives.errors",
    "objectives.lgbm": "plugin.objectives.lgbm",
    "objectives.marks": "plugin.guards.marks",
    "objectives.metrics": "plugin.objectives.metrics",
    "objectives.pilots": "plugin.pilot.margins",
    "objectives.provenance": "plugin.guards.provenance",
    "objectives.settings": "plugin.objectives.settings",
    "objectives.tables": "plugin.objectives.tables",
    "objectives.training": "plugin.guards.training",
    "objectives.xgb": "plugin.objectives.xgb",
    "report": "studies.report",
    "report.gain_plot": "studies.report.gain_plot",
    "report.page": "studies.report.page",
    "report.plots": "studies.report.plots",
    "report.summary": "studies.report.summary",
    "report.survival": "studies.report.survival",
    "report.targeting": "studies.report.targeting",
    "report.templates": "studies.report.templates",
    "results": "studies.results",
    "results.assembly": "studies.effect.assembly",
    "results.cluster_levels": "studies.results.cluster_levels",
    "results.comparison": "studies.arms.result",
    "results.follow_ups": "studies.results.follow_ups",
    "results.prediction": "studies.effect.prediction",
    "results.quantiles": "studies.effect.quantiles",
    "results.result": "studies.effect.result",
    "results.sensitivity": "studies.results.sensitivity",
    "results.subgroups": "studies.results.subgroups",
    "rules": "plugin.rules",
    "rules.base": "plugin.rules.base",
    "rules.buffers": "plugin.rules.buffers",
    "rules.closed_form": "plugin.rules.closed_form",
    "rules.derive": "plugin.rules.derive",
    "rules.kernels": "plugin.rules.kernels",
    "rules.tabulated": "plugin.rules.tabulated",
    "study": "_core.rows",
    "study.arrays": "_core.rows.records",
    "study.blocks": "_core.rows.blocks",
    "study.clusters": "_core.rows.sums",
    "study.column_sums": "_core.rows.column_sums",
    "study.counts": "_core.rows.counts",
    "study.distribution": "_core.rows.sums",
    "study.records": "_core.rows.records",
    "support": "_core",
    "support.alerts": "_core.warnings",
    "support.callers": "_core.warnings",
    "support.compiled": "_core.compiled",
    "support.extras": "_core.runtime",
    "support.files": "_core.files",
    "support.formats": "_core.formats",
    "support.memory": "_core.runtime",
    "support.progress": "_core.runtime",
    "support.sums": "_core.rows.sums",
    "support.table": "_core.table",
    "support.threads": "_core.runtime",
    "survival": "studies.survival",
    "survival.checks": "studies.survival.checks",
    "survival.chunks": "studies.survival.chunks",
    "survival.curves": "studies.survival.curves",
    "survival.grid": "studies.survival.grid",
    "survival.hazards": "studies.survival.hazards",
    "survival.outcomes": "studies.survival.outcomes",
    "survival.result": "studies.survival.result",
    "survival.run": "studies.survival.run",
}


def _home(path: str) -> ModuleType:
    path = RENAMED.get(path, path)
    return import_module(f"{_PACKAGE}.{REHOMED.get(path, path)}")


def _is_old(path: str) -> bool:
    return path in MOVED or path in RENAMED or path in REHOMED


def forward(module: str) -> Callable[[str], Any]:
    """Return a ``__getattr__`` that finds the names which have left `module`."""
    path = module.removeprefix(f"{_PACKAGE}.")
    homes = {
        entry.partition("=")[0]: (home, entry.rpartition("=")[2])
        for home, names in MOVED.get(path, {}).items()
        for entry in names.split()
    }

    def find(name: str) -> Any:
        held = vars(_home(path)) if path in RENAMED or path in REHOMED else {}
        if name in homes:
            home, new_name = homes[name]
            return getattr(_home(home), new_name)
        if _is_old(f"{path}.{name}"):
            return import_module(f"{module}.{name}")
        if name == "__all__":
            return [known for known in (*held, *homes) if not known.startswith("_")]
        if name in held and not name.startswith("__"):
            return held[name]
        if name in sys.modules[_PACKAGE].__all__:  # Old modules also held the public names that they imported.
            return getattr(sys.modules[_PACKAGE], name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class OldPaths(MetaPathFinder, Loader):
    """Supplies the old modules that have no file any more. It is asked after the ordinary finders."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = fullname.partition(".")
        return ModuleSpec(fullname, self, is_package=True) if package == _PACKAGE and _is_old(rest) else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forward(module.__name__)
