"""Put a finished analysis into the form that the user gets."""

from __future__ import annotations

import numpy as np

from ..._core.inputs.encoding import similar_labels
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.counts import for_table
from ..._core.rows.records import FittedStudy, Study
from ..._core.runtime import versions
from ..._core.types import FloatArray, NativeSeries
from ..._core.warnings import warn
from ...weighting.cross_fitting.folds import Folds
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


def _row_columns(analysis: Analysis) -> dict[str, NativeSeries]:
    """Return the scores, predictions, weights and folds, in the form and the order of the user's table."""
    estimand = analysis.options.estimand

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

    raw = average([split.raw for split in analysis.splits])
    first_folds = analysis.fitting.fitters[0].folds
    columns = analysis.shown.combine(raw, predictions).combine(first_folds, with_fold)
    return analysis.reading.backend.columns(columns)


def _missing_outcomes(rows: Study) -> float:
    return 0.0 if rows.observed is None else rows.multiplicity() @ ~rows.observed


def assemble(analysis: Analysis) -> EffectResult:
    """Return the result of an analysis, without giving its warnings."""
    options = analysis.options
    splits = analysis.splits
    reading = analysis.reading
    schema = reading.backend.schema

    n_control, n_treated = reading.study.sum(lambda rows: np.bincount(rows.t, rows.multiplicity(), 2))
    beyond_bound = max(split.rows_beyond_bound for split in splits)
    control_label, treated_label = reading.arms
    return EffectResult(
        **analysis.estimates,
        **_row_columns(analysis),
        estimand=options.estimand,
        diagnostics=analysis.diagnostics,
        warnings=tuple(str(warning) for warning in [*similar_labels(schema), *analysis.alerts]),
        n_treated=int(n_treated),
        n_control=int(n_control),
        n_folds=analysis.fitting.fitters[0].count,
        repeats=len(splits),
        score_source=options.score_source,
        recalibrated=any(split.recalibrated for split in splits),
        clip=options.clip,
        trim=options.trim,
        n_clipped=beyond_bound if options.clip else 0,
        n_trimmed=beyond_bound if options.trim else 0,
        covariates=tuple(schema.label(position) for position in range(schema.width)),
        n_missing_outcome=int(reading.study.sum(_missing_outcomes)),
        roles=reading.roles,
        settings=options.describe(),
        versions=versions(),
        _follow_ups=FollowUps(splits, schema, reading.backend.index, reading.backend.columns),
        _fitting=analysis.fitting,
        arm_labels=(control_label, treated_label),
    )


def effect_result(analysis: Analysis) -> EffectResult:
    """Give the analysis's warnings, and return its result."""
    warn(analysis.alerts)
    result = assemble(analysis)
    result._keep_summaries()
    return result
