"""Put a finished analysis into the form that the user gets."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core.rows.column_sums import safe_divide
from ..._core.rows.counts import for_table
from ..._core.rows.records import FittedStudy, Study
from ..._core.runtime import versions
from ..._core.types import FloatArray, NativeSeries
from ..._core.warnings import warn
from ...weighting.cross_fitting.folds import Folds
from ..pipeline.fitting_record import Fitting
from ..pipeline.run import Analysis
from ..pipeline.split import average
from ..results.follow_ups import FollowUps
from .result import EffectResult

#: The fold of a row that stands for a count, which the folds split among them.
_NO_FOLD = -1


def row_weights(rows: FittedStudy, estimand: str) -> FloatArray:
    """Return the inverse-probability weights as the user sees them: with counts, those of all the rows counted."""
    control, treated = rows.arm_weights(estimand)
    if rows.count is None:
        return control + treated
    return safe_divide((control + treated) * rows.count, rows.w)


def _row_columns(study: FollowUps, fitting: Fitting) -> dict[str, NativeSeries]:
    """Return the scores, predictions, weights and folds, in the form and the order of the user's table."""
    estimand = study.estimand

    def predictions(rows: FittedStudy, raw: FittedStudy) -> dict[str, np.ndarray]:
        columns = {"propensity": rows.p, "raw_propensity": raw.p, "mu0": rows.mu0, "mu1": rows.mu1}
        # They are copies, so that a user who changes them does not change what the result computes later.
        columns = {name: for_table(rows, values).copy() for name, values in columns.items()}
        columns["weights"] = for_table(rows, row_weights(rows, estimand), add=True)
        return columns

    def with_fold(columns: dict[str, np.ndarray], folds: Folds) -> dict[str, np.ndarray]:
        table_rows = len(columns["weights"])
        if len(folds.held_out_in) != table_rows:
            return columns | {"fold": np.full(table_rows, _NO_FOLD)}
        return columns | {"fold": folds.held_out_in.astype(int)}

    final = average([split.final for split in study.splits])
    raw = average([split.raw for split in study.splits])
    return study.columns(final.combine(raw, predictions).combine(fitting.fitters[0].folds, with_fold))


def _missing_outcomes(rows: Study) -> float:
    return 0.0 if rows.observed is None else rows.multiplicity() @ ~rows.observed


def fields_from_rows(study: FollowUps, fitting: Fitting) -> dict[str, Any]:
    """Return the fields of an `EffectResult` that follow from its rows and its models alone."""
    options = fitting.options
    beyond_bound = max(split.rows_beyond_bound for split in study.splits)
    n_control, n_treated = fitting.study.sum(lambda rows: np.bincount(rows.t, rows.multiplicity(), 2))
    return _row_columns(study, fitting) | {
        "estimand": study.estimand,
        "n_treated": int(n_treated),
        "n_control": int(n_control),
        "n_missing_outcome": int(fitting.study.sum(_missing_outcomes)),
        "n_folds": fitting.fitters[0].count,
        "repeats": len(study.splits),
        "score_source": options.score_source,
        "recalibrated": any(split.recalibrated for split in study.splits),
        "clip": options.clip,
        "trim": options.trim,
        "n_clipped": beyond_bound if options.clip else 0,
        "n_trimmed": beyond_bound if options.trim else 0,
        "covariates": tuple(study.schema.label(position) for position in range(study.schema.width)),
        "_follow_ups": study,
        "_fitting": fitting,
    }


def assemble(analysis: Analysis) -> EffectResult:
    """Return the result of an analysis, without giving its warnings."""
    backend = analysis.reading.backend
    study = FollowUps(analysis.splits, backend.schema, backend.index, backend.columns)
    control_label, treated_label = analysis.reading.arms
    return EffectResult(
        **analysis.estimates,  # type: ignore[arg-type]
        **fields_from_rows(study, analysis.fitting),
        diagnostics=analysis.diagnostics,
        warnings=tuple(str(warning) for warning in analysis.alerts),
        roles=analysis.reading.roles,
        settings=analysis.options.describe(),
        versions=versions(),
        arm_labels=(control_label, treated_label),
    )


def effect_result(analysis: Analysis) -> EffectResult:
    """Give the analysis's warnings, and return its result."""
    warn(analysis.alerts)
    result = assemble(analysis)
    result._keep_summaries()
    return result
