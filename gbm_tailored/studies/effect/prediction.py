"""Scores and outcomes for new rows, by the models of a finished analysis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._core.inputs.columns import as_frame, series_values
from ..._core.inputs.covariates import Covariates, Schema, to_dense
from ..._core.inputs.roles import is_name
from ..._core.inputs.validation import check_aligned, check_scores, missing_mask
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import FittedStudy
from ..._core.table import Table
from ..._core.types import BoolArray, ColumnOrName, FloatArray, IntArray, NativeFrame, TableLike
from ..._core.warnings import DataWarning, warn
from ...weighting.cross_fitting.backend import FoldModel
from ...weighting.diagnostics.overlap import SCARCE, ScoreHistogram
from ..heterogeneity.cluster_levels import ClusterLevels
from ..heterogeneity.new_rows import Columns, is_on_dask, over_partitions, read_by_analysis
from ..pipeline.fitting_record import Fitting
from ..results.follow_ups import FollowUps

_DTYPES: dict[str, type] = {"propensity": float, "mu0": float, "mu1": float, "outside_overlap": bool}
#: A value is outside the study if it lies beyond its column's range by more than this share of that range.
#: New rows of the same population often pass a sample's extremes by a little. The figure is a judgement, not tuned.
_MARGIN = 0.1
#: The rows added to each arm, as in the check of overlap, so that a short stretch of scores is no evidence.
_ADDED_ROWS = 1.5


class _Range(NamedTuple):
    low: float
    high: float


def _score_range(study: Blocks[FittedStudy]) -> _Range:
    """Return the least and the greatest score of the rows that have a weight."""

    def in_block(rows: FittedStudy) -> _Range:
        scores = rows.p[rows.w > 0]
        return _Range(scores.min(initial=1), scores.max(initial=0))

    lows, highs = zip(*study.each(in_block), strict=True)
    return _Range(min(lows), max(highs))


def _common_scores(study: Blocks[FittedStudy], kept: Blocks[FittedStudy]) -> tuple[float, float]:
    """Return the range of scores in which neither arm is scarce, and in which trimming has `kept` the rows."""
    stretches = study.sum(ScoreHistogram.of).stretches()
    arm_shares = stretches.sizes.sum(axis=1) / stretches.sizes.sum()
    scarce_rates = SCARCE * arm_shares
    few_controls, few_treated = stretches.rates_below(scarce_rates, _ADDED_ROWS)
    low = stretches.edges[1:][few_treated].max(initial=scarce_rates[1])
    high = stretches.edges[:-1][few_controls].min(initial=1 - scarce_rates[0])

    before_trimming = _score_range(study)
    after_trimming = _score_range(kept)
    if after_trimming.low > before_trimming.low:
        low = max(low, after_trimming.low)
    if after_trimming.high < before_trimming.high:
        high = min(high, after_trimming.high)
    return low, high


def _column_ends(rows: FittedStudy) -> FloatArray:
    """Return each column's least and greatest value among the rows that have a weight, or NaN if there is none."""
    values = rows.X.values[rows.w > 0]
    if rows.X.schema.sparse and values.shape[0]:
        return np.vstack([to_dense(values.nanmin(axis=0)), to_dense(values.nanmax(axis=0))])
    values = to_dense(values)
    return np.array([np.fmin.reduce(values, axis=0, initial=np.nan), np.fmax.reduce(values, axis=0, initial=np.nan)])


@dataclass(frozen=True)
class Support:
    """Where the study has rows of both arms: a range of raw `scores`, and each column's `lowest` and `highest`."""

    scores: tuple[float, float]
    lowest: FloatArray
    highest: FloatArray
    #: The score that every row has, as in a simple trial, or None.
    only_score: float | None

    @classmethod
    def of(cls, rows: FollowUps) -> Support:
        """Return the support of the first repeat."""
        study = rows.in_both_arms(rows.splits[0].raw)
        kept = rows.in_both_arms(rows.splits[0].kept())
        ends = np.vstack(study.each(_column_ends))
        lowest = np.fmin.reduce(ends)
        highest = np.fmax.reduce(ends)
        margin = _MARGIN * (highest - lowest)
        scores = _score_range(study)
        only_score = float(scores.low) if scores.low == scores.high else None
        return cls(_common_scores(study, kept), lowest - margin, highest + margin, only_score)

    def excludes_scores(self, scores: FloatArray) -> BoolArray:
        low, high = self.scores
        return (scores < low) | (scores > high)

    def excludes(self, data: Covariates) -> BoolArray:
        """Mark the rows with a value beyond its column's range, or missing where the study had no gaps."""
        was_complete = ~np.isin(np.arange(data.shape[1]), data.schema.incomplete)

        def is_strange(values: FloatArray, columns: IntArray | slice) -> BoolArray:
            is_beyond = (values < self.lowest[columns]) | (values > self.highest[columns])
            return is_beyond | (np.isnan(values) & was_complete[columns])

        if not data.schema.sparse:
            return np.count_nonzero(is_strange(data.values, slice(None)), axis=1) > 0
        cells = data.values.tocoo()
        return np.bincount(cells.row, is_strange(cells.data, cells.col), data.shape[0]) > 0


def _reads_frames(model: FoldModel) -> bool:
    """Say whether a user's model picks its own columns from the frame."""
    reader = getattr(model, "read", None)
    return reader is not None and reader.frame is not None


def _mean_prediction(models: Sequence[Any], data: Covariates, table: TableLike) -> FloatArray:
    """Return the mean of the models' predictions. A model that picks its own columns gets them from `table`."""
    if _reads_frames(models[0]):
        if as_frame(table) is None:
            raise ValueError("X must be a data frame, since a model here picks its own columns by name")
        models = [replace(model, read=replace(model.read, frame=table, source=None)) for model in models]
        data = replace(data, rows=np.arange(data.shape[0]))
    return np.mean([model.predict(data) for model in models], axis=0)


def _has_unseen_label(table: TableLike, data: Covariates) -> BoolArray:
    """Mark the rows with a category that the study lacked, in the columns where it had gaps.

    Such a label is encoded as missing, so only the table itself tells the two apart.
    """
    frame = as_frame(table)
    is_unseen = np.zeros(data.shape[0], dtype=bool)
    for column in set(data.schema.categories) & set(data.schema.incomplete):
        given = np.asarray(table, object)[:, column] if frame is None else series_values(frame[:, column])
        codes = to_dense(data.values[:, column : column + 1])[:, 0]
        is_unseen |= np.isnan(codes) & ~missing_mask(given)
    return is_unseen


@dataclass(frozen=True)
class _Models:
    """All that it takes to predict new rows. It holds no row of the study, so that it can travel to Dask's workers."""

    columns: Columns
    schema: Schema
    score_models: Sequence[FoldModel]
    outcome_models: Sequence[FoldModel]
    levels: ClusterLevels | None
    #: Without score models, the scores: one number, a column's name, an array, or None if they are not known.
    known: ColumnOrName | None
    support: Support

    def _known_scores(self, X: TableLike, rows: int) -> FloatArray:
        if self.known is None:
            return np.full(rows, np.nan)
        values = series_values(as_frame(X).get_column(self.known)) if is_name(self.known) else self.known
        check_aligned({"X": X, "propensity": values})
        if np.ndim(values) == 0:
            values = np.full(rows, values)
        scores = check_scores(values, "propensity")
        if len(scores) != rows:
            raise ValueError(f"propensity must have one value for each of the {rows} rows, but has {len(scores)}")
        return scores

    def _outcomes(self, data: Covariates, table: TableLike) -> FloatArray:
        outcomes = _mean_prediction(self.outcome_models, data, table)
        return outcomes if self.levels is None else self.levels.add_to(outcomes, data)

    def __call__(self, X: TableLike) -> dict[str, np.ndarray]:
        table = self.columns.select(X)
        as_read = list(self.columns.read(X))
        blocks = [self.columns.widen(data, self.schema) for data in as_read]

        mu0, mu1 = np.hstack([self._outcomes(data, table) for data in blocks])
        if self.score_models:
            scores = np.hstack([_mean_prediction(self.score_models, data, table) for data in blocks])
        else:
            scores = self._known_scores(X, len(mu0))

        is_outside = np.concatenate([self.support.excludes(data) for data in blocks])
        is_outside |= self.support.excludes_scores(scores)
        if len(blocks) == 1:  # Only a sparse matrix comes in several, and it has no labels.
            is_outside |= _has_unseen_label(table, as_read[0])
        return {"propensity": scores, "mu0": mu0, "mu1": mu1, "outside_overlap": is_outside}


def _known_source(
    X: TableLike, given: ColumnOrName | None, score_column: str | None, only_score: float | None
) -> ColumnOrName | None:
    """Return where the new rows' scores come from, when the study's were known."""
    frame: NativeFrame = X if is_on_dask(X) else as_frame(X)
    names = [] if frame is None else list(frame.columns)
    if given is not None:
        if is_name(given) and given not in names:
            raise ValueError(f"propensity: X has no column {given!r}")
        if is_on_dask(X) and not is_name(given) and np.ndim(given):
            raise ValueError("on Dask, propensity must be a number or a column name")
        return given

    for name in names:
        if str(name) == score_column:
            return name
    if only_score is None:
        message = (
            "The study's scores were known and varied, so no model predicts them: propensity is NaN, and "
            "outside_overlap rests on the covariates alone. Give the new rows' scores as propensity=."
        )
        warn([DataWarning(message)])
    return only_score


def predict_rows(
    X: TableLike,
    propensity: ColumnOrName | None,
    support: Support,
    levels: ClusterLevels | None,
    fitting: Fitting,
    score_column: str | None,
) -> Table | NativeFrame:
    """Return a `Table` of predictions or, for a Dask frame, a lazy frame.

    `propensity` holds any scores that the user gives now, and `score_column` names those that the study was given.
    """
    fitter = fitting.fitters[0]
    schema = fitter.backend.schema
    score_models = [model for fit in fitting.fits for model in fit.score_models]
    outcome_models = [model for fit in fitting.fits for model in fit.outcome_models]
    if score_models and propensity is not None:
        raise ValueError("propensity is for a study whose scores were known; here the fitted models give them")

    reads_all_columns = any(_reads_frames(model) for model in score_models + outcome_models)
    positions = None if reads_all_columns or fitter.within_clusters else read_by_analysis(fitter)
    models = _Models(
        columns=Columns.of(schema, getattr(fitter.backend, "X", None), positions or None),
        schema=schema,
        score_models=score_models,
        outcome_models=outcome_models,
        levels=levels,
        known=None if score_models else _known_source(X, propensity, score_column, support.only_score),
        support=support,
    )
    if is_on_dask(X):
        return over_partitions(X, models.columns, models, _DTYPES)
    return Table(models(X))
