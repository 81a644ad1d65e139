"""Scores and outcomes for new rows, by the models of a finished analysis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.inputs.columns import as_frame, series_values
from ..._core.inputs.covariates import Covariates, Schema, to_dense
from ..._core.inputs.roles import is_name
from ..._core.inputs.validation import check_aligned, check_scores, missing_mask
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import FittedStudy
from ..._core.table import Table
from ..._core.warnings import DataWarning, warn
from ...weighting.cross_fitting.backend import FoldModel
from ...weighting.diagnostics.overlap import SCARCE, ScoreHistogram
from ..heterogeneity.cluster_levels import ClusterLevels
from ..heterogeneity.new_rows import Columns, is_on_dask, over_partitions, read_by_analysis
from ..pipeline.fitting_record import Fitting
from ..pipeline.split import Split

_DTYPES: dict[str, type] = {"propensity": float, "mu0": float, "mu1": float, "outside_overlap": bool}
#: A value is outside the study if it lies beyond its column's range by more than a tenth of that range.
_MARGIN = 0.1
#: As in the check of overlap, 1.5 rows are added to each arm, so that a short stretch of scores is no evidence.
_ADDED_ROWS = 1.5


def _score_range(study: Blocks[FittedStudy]) -> tuple[float, float]:
    ends = study.each(lambda rows: (rows.p[rows.w > 0].min(initial=1), rows.p[rows.w > 0].max(initial=0)))
    return min(low for low, _ in ends), max(high for _, high in ends)


def _common_scores(split: Split) -> tuple[float, float]:
    """Return the range of raw scores in which neither arm is scarce, and which trimming has left."""
    stretches = split.raw.sum(ScoreHistogram.of).stretches()
    least = SCARCE * stretches.sizes.sum(axis=1) / stretches.sizes.sum()
    few_controls, few_treated = stretches.rates_below(least, _ADDED_ROWS)
    low = stretches.edges[1:][few_treated].max(initial=least[1])
    high = stretches.edges[:-1][few_controls].min(initial=1 - least[0])
    (lowest, highest), (lowest_kept, highest_kept) = _score_range(split.raw), _score_range(split.kept())
    if lowest < lowest_kept:
        low = max(low, lowest_kept)
    if highest > highest_kept:
        high = min(high, highest_kept)
    return low, high


def _column_ends(rows: FittedStudy) -> np.ndarray:
    """Return each column's least and greatest value among the rows that have a weight, or NaN if there is none."""
    values = rows.X.values[rows.w > 0]
    if rows.X.schema.sparse and values.shape[0]:
        return np.vstack([to_dense(values.nanmin(axis=0)), to_dense(values.nanmax(axis=0))])
    return np.array([extreme.reduce(to_dense(values), axis=0, initial=np.nan) for extreme in (np.fmin, np.fmax)])


@dataclass(frozen=True)
class Support:
    """Where the study has rows of both arms: a range of scores, and one of each column."""

    scores: tuple[float, float]
    lowest: np.ndarray
    highest: np.ndarray
    #: The score of every row, as in a simple trial, or None.
    only_score: float | None

    @classmethod
    def of(cls, split: Split) -> Support:
        ends = np.vstack(split.raw.each(_column_ends))
        lowest, highest = np.fmin.reduce(ends), np.fmax.reduce(ends)
        margin = _MARGIN * (highest - lowest)
        least, most = _score_range(split.raw)
        return cls(_common_scores(split), lowest - margin, highest + margin, float(least) if least == most else None)

    def excludes(self, data: Covariates) -> np.ndarray:
        """Mark the rows with a value beyond its column's range, or missing where the study had no gaps."""
        complete = ~np.isin(np.arange(data.shape[1]), data.schema.incomplete)

        def is_strange(values: np.ndarray, j: Any) -> np.ndarray:
            return (values < self.lowest[j]) | (values > self.highest[j]) | (np.isnan(values) & complete[j])

        if not data.schema.sparse:
            return np.count_nonzero(is_strange(data.values, slice(None)), axis=1) > 0
        cells = data.values.tocoo()
        return np.bincount(cells.row, is_strange(cells.data, cells.col), data.shape[0]) > 0


def _reads_frames(model: Any) -> bool:
    return getattr(getattr(model, "read", None), "frame", None) is not None


def _mean_prediction(models: Sequence[Any], data: Covariates, table: Any) -> np.ndarray:
    """Return the models' mean. A model that picks its own columns gets them from the new `table`."""
    if _reads_frames(models[0]):
        if as_frame(table) is None:
            raise ValueError("X must be a data frame, since a model here picks its own columns by name")
        models = [replace(model, read=replace(model.read, frame=table, source=None)) for model in models]
        data = replace(data, rows=np.arange(data.shape[0]))
    return np.mean([model.predict(data) for model in models], axis=0)


@dataclass(frozen=True)
class _Models:
    """What predicts new rows. Without `score_models`, `known` is a number, a column's name, an array or None."""

    columns: Columns
    schema: Schema
    score_models: Sequence[FoldModel]
    outcome_models: Sequence[FoldModel]
    levels: ClusterLevels | None
    known: Any
    support: Support

    def _known_scores(self, X: Any, rows: int) -> np.ndarray:
        if self.known is None:
            return np.full(rows, np.nan)
        values = series_values(as_frame(X).get_column(self.known)) if is_name(self.known) else self.known
        check_aligned({"X": X, "propensity": values})
        scores = check_scores(np.full(rows, values) if np.ndim(values) == 0 else values, "propensity")
        if len(scores) != rows:
            raise ValueError(f"propensity must have one value for each of the {rows} rows, but has {len(scores)}")
        return scores

    def _unseen_labels(self, table: Any, data: Covariates) -> np.ndarray:
        """An unseen label is read as missing, so in a column with gaps only the table itself tells them apart."""
        unseen, frame = np.zeros(data.shape[0], dtype=bool), as_frame(table)
        for j in set(data.schema.categories) & set(data.schema.incomplete):
            given = np.asarray(table, object)[:, j] if frame is None else series_values(frame[:, j])
            unseen |= np.isnan(to_dense(data.values[:, j : j + 1])[:, 0]) & ~missing_mask(given)
        return unseen

    def _outcomes(self, data: Covariates, table: Any) -> np.ndarray:
        outcomes = _mean_prediction(self.outcome_models, data, table)
        return outcomes if self.levels is None else self.levels.add_to(outcomes, data)

    def __call__(self, X: Any) -> dict[str, np.ndarray]:
        table, narrow = self.columns.select(X), list(self.columns.read(X))
        blocks = [self.columns.widen(data, self.schema) for data in narrow]
        mu0, mu1 = np.hstack([self._outcomes(data, table) for data in blocks])
        if self.score_models:
            p = np.hstack([_mean_prediction(self.score_models, data, table) for data in blocks])
        else:
            p = self._known_scores(X, len(mu0))
        outside = np.concatenate([self.support.excludes(data) for data in blocks])
        outside |= (p < self.support.scores[0]) | (p > self.support.scores[1])
        if len(blocks) == 1:  # Only a sparse matrix comes in several, and it has no labels.
            outside |= self._unseen_labels(table, narrow[0])
        return {"propensity": p, "mu0": mu0, "mu1": mu1, "outside_overlap": outside}


def _known_source(X: Any, given: Any, column: str | None, only_score: float | None) -> Any:
    """Return where new rows' scores come from, when the study's were known: see `_Models.known`."""
    frame = X if is_on_dask(X) else as_frame(X)
    names = [] if frame is None else list(frame.columns)
    if given is not None:
        if is_name(given) and given not in names:
            raise ValueError(f"propensity: X has no column {given!r}")
        if is_on_dask(X) and not is_name(given) and np.ndim(given):
            raise ValueError("on Dask, propensity must be a number or a column name")
        return given
    if same_name := [name for name in names if str(name) == column]:
        return same_name[0]
    if only_score is not None:
        return only_score
    message = (
        "The study's scores were known and varied, so no model predicts them: propensity is NaN, and outside_overlap "
        "rests on the covariates alone. Give the new rows' scores as propensity=."
    )
    warn([DataWarning(message)])
    return None


def predict_rows(
    X: Any, propensity: Any, support: Support, levels: ClusterLevels | None, fitting: Fitting, score_column: str | None
) -> Any:
    """Return a `Table` of predictions or, for a Dask frame, a lazy frame."""
    backend = fitting.fitters[0].backend
    score_models = [model for fit in fitting.fits for model in fit.score_models]
    if score_models and propensity is not None:
        raise ValueError("propensity is for a study whose scores were known; here the fitted models give them")
    outcome_models = [model for fit in fitting.fits for model in fit.outcome_models]
    reads_frames = any(map(_reads_frames, score_models + outcome_models))
    positions = None if reads_frames else read_by_analysis(fitting.fitters[0]) or None
    models = _Models(
        columns=Columns.of(backend.schema, getattr(backend, "X", None), positions),
        schema=backend.schema,
        score_models=score_models,
        outcome_models=outcome_models,
        levels=levels,
        known=None if score_models else _known_source(X, propensity, score_column, support.only_score),
        support=support,
    )
    return over_partitions(X, models.columns, models, _DTYPES) if is_on_dask(X) else Table(models(X))
