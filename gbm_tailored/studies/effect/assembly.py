"""Put a finished analysis into the form that the user gets."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core.inputs.encoding import similar_labels
from ..._core.rows.counts import for_table
from ..._core.rows.records import FittedStudy
from ..._core.runtime import versions
from ..._core.warnings import warn
from ...weighting.cross_fitting.folds import Folds
from ..pipeline.run import Analysis
from ..pipeline.split import average
from ..results.follow_ups import FollowUps
from .result import EffectResult


def row_columns(analysis: Analysis) -> dict[str, Any]:
    """Return the scores, predictions, weights and folds, in the form and the order of the user's table."""
    estimand = analysis.options.estimand

    def per_row(rows: FittedStudy, raw: FittedStudy) -> dict[str, np.ndarray]:
        columns = {"propensity": rows.p, "raw_propensity": raw.p, "mu0": rows.mu0, "mu1": rows.mu1}
        # They are copies, so that a user who changes them does not change what the result computes later.
        columns = {name: for_table(rows, values).copy() for name, values in columns.items()}
        weights = np.add(*rows.arm_weights(estimand))
        if rows.count is not None:
            weights = np.divide(weights * rows.count, rows.w, out=np.zeros(len(weights)), where=rows.w > 0)
        return columns | {"weights": for_table(rows, weights, add=True)}

    def with_fold(columns: dict[str, np.ndarray], dealt: Folds) -> dict[str, np.ndarray]:
        rows = len(columns["weights"])
        is_split = len(dealt.held_out_in) != rows
        return columns | {"fold": np.full(rows, -1) if is_split else dealt.held_out_in.astype(int)}

    columns = analysis.shown.combine(average([split.raw for split in analysis.splits]), per_row)
    return analysis.reading.backend.columns(columns.combine(analysis.fitting.fitters[0].folds, with_fold))


def effect_result(analysis: Analysis) -> EffectResult:
    """Give the analysis's warnings, and return its result."""
    warn(analysis.alerts)
    options, splits, study = analysis.options, analysis.splits, analysis.reading.study
    backend = analysis.reading.backend
    schema, beyond = backend.schema, max(split.rows_beyond_bound for split in splits)
    n_control, n_treated = study.sum(lambda rows: np.bincount(rows.t, rows.multiplicity(), 2)).astype(int).tolist()
    missing = study.sum(lambda rows: 0 if rows.observed is None else rows.multiplicity() @ ~rows.observed)
    return EffectResult(
        **analysis.estimates,
        **row_columns(analysis),
        estimand=options.estimand,
        diagnostics=analysis.diagnostics,
        warnings=tuple(map(str, [*similar_labels(schema), *analysis.alerts])),
        n_treated=n_treated,
        n_control=n_control,
        n_folds=analysis.fitting.fitters[0].count,
        repeats=len(splits),
        score_source=options.score_source,
        recalibrated=any(split.recalibrated for split in splits),
        clip=options.clip,
        trim=options.trim,
        n_clipped=beyond if options.clip else 0,
        n_trimmed=beyond if options.trim else 0,
        covariates=tuple(schema.label(j) for j in range(schema.width)),
        n_missing_outcome=int(missing),
        roles=analysis.reading.roles,
        settings=options.describe(),
        versions=versions(),
        _follow_ups=FollowUps(splits, schema, backend.index, backend.columns),
        _fitting=analysis.fitting,
    )
