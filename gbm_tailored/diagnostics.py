"""Tables that show whether weighting worked. They are functions of arrays, and know no model."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit
from sklearn.isotonic import isotonic_regression

from ._covariates import learn
from ._folds import ARM_NAMES
from ._moments import column_sums, ratio
from ._sample import Rows, Sample
from ._validation import check_aligned
from .estimators import checked_sample
from .table import Table

#: An arm is scarce where its rate is below this fraction of its overall rate.
SCARCE = 1 / 20
#: Overlap is poor when a needed arm is scarce for more than this share of the target population.
POOR_OVERLAP_SHARE = 0.1
_LOGIT_STEP, _LOGIT_LIMIT = 0.01, 20.0
_BINS = round(2 * _LOGIT_LIMIT / _LOGIT_STEP)


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """Five tables, and `scarce_share`. docs/diagnostics.md explains how to read them."""

    balance: Table
    effective_size: Table
    largest_weights: Table
    overlap: Table
    calibration: Table
    #: The share of the target population among whose like a needed arm is hardly ever observed.
    scarce_share: float

    def tables(self) -> dict[str, Table]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "scarce_share"}

    def __repr__(self) -> str:
        return "\n\n".join(f"{name}\n{table}" for name, table in self.tables().items())

    def _repr_html_(self) -> str:
        return "".join(f"<h4>{name}</h4>{table._repr_html_()}" for name, table in self.tables().items())


def _balance(sample: Sample, estimand: str, labels: list[str]) -> Table:
    def sums(rows: Rows) -> np.ndarray:
        weights = np.array([rows.w * (1 - rows.t), rows.w * rows.t, *rows.arm_weights(estimand)])
        return column_sums(rows.X.expand(), weights, centre)

    count, first, _ = sample.sum(lambda rows: column_sums(rows.X.expand(), rows.w[None]))[:, 0]
    centre = ratio(first, count)
    count, first, second = sample.sum(sums)
    means = ratio(first, count, np.nan)
    variances = np.maximum(ratio(second[:2], count[:2], np.nan) - means[:2] ** 2, 0)
    # One yardstick serves before and after, so that weights cannot look good by widening the spread.
    spread = np.sqrt(variances.mean(axis=0))
    gaps = np.array([means[1] - means[0], means[3] - means[2]])
    with np.errstate(divide="ignore", invalid="ignore"):
        before, after = np.where(np.abs(gaps) <= 1e-12 * np.abs(centre), 0.0, gaps / spread)
    return Table(
        {
            "covariate": np.array(labels, dtype=object),
            "mean_control": means[0] + centre,
            "mean_treated": means[1] + centre,
            "smd_before": before,
            "smd_after": after,
        }
    )


def _weight_tables(sample: Sample, estimand: str, count: int = 10) -> tuple[Table, Table]:
    def summarise(rows: Rows) -> tuple[np.ndarray, np.ndarray, list[tuple[Any, ...]]]:
        by_arm = np.array(rows.arm_weights(estimand))
        weights = by_arm.sum(axis=0)
        top = np.argsort(-weights, kind="stable")[:count]
        largest = [(float(weights[i]), rows.offset + int(i), int(rows.t[i]), float(rows.p[i])) for i in top]
        sums = [np.count_nonzero(by_arm, axis=1), by_arm.sum(axis=1), (by_arm**2).sum(axis=1)]
        return np.array(sums), by_arm.max(axis=1, initial=0), largest

    sums, maxima, candidates = zip(*sample.each(summarise), strict=True)
    size, total, squares = np.sum(sums, axis=0)
    sizes = {"arm": ARM_NAMES, "rows": size.astype(int), "effective_size": total**2 / squares}
    sizes |= {"weight_sum": total, "largest_share": np.max(maxima, axis=0) / total}
    largest = sorted((entry for block in candidates for entry in block), key=lambda e: (-e[0], e[1]))[:count]
    rows = [(row, ARM_NAMES[arm], p, weight, weight / total[arm]) for weight, row, arm, p in largest]
    return Table(sizes), Table.from_rows(["row", "arm", "score", "weight", "share_of_arm"], rows)


def _histogram(rows: Rows) -> np.ndarray:
    """Return, in fine bins of the logit: each arm's rows, each arm's weight, and the weighted sum of scores."""
    bins = np.clip((logit(rows.p) + _LOGIT_LIMIT) / _LOGIT_STEP, 0, _BINS - 1).astype(int)
    t, w = rows.t, rows.w
    values = ((1 - t) * (w > 0), t * (w > 0), (1 - t) * w, t * w, w * rows.p)
    return np.array([np.bincount(bins, value, _BINS) for value in values], dtype=float)


def _edges(bins: np.ndarray) -> np.ndarray:
    return np.where(bins == 0, 0, np.where(bins == _BINS, 1, expit(bins * _LOGIT_STEP - _LOGIT_LIMIT)))


def _score_tables(histogram: np.ndarray) -> tuple[Table, Table]:
    used = np.flatnonzero(histogram[:2].sum(axis=0))
    first, end = used[0], used[-1] + 1

    def merged(starts: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        bounds = _edges(np.r_[starts, end])
        return {"score_from": bounds[:-1], "score_to": bounds[1:]}, np.add.reduceat(histogram, starts, axis=1)

    ranges, sums = merged(np.unique(np.linspace(first, end, 20, endpoint=False).astype(int)))
    overlap = Table(ranges | {"control": sums[0].astype(int), "treated": sums[1].astype(int)})
    below = np.cumsum(histogram[:2].sum(axis=0))
    ranges, sums = merged(np.unique(np.searchsorted(below, np.arange(10) / 10 * below[-1], side="right")))
    weight = sums[2] + sums[3]
    rates = {
        "rows": sums[:2].sum(axis=0).astype(int),
        "mean_score": sums[4] / weight,
        "treated_share": sums[3] / weight,
    }
    return overlap, Table(ranges | rates)


def scarce_share(sample: Sample, estimand: str) -> float:
    """Return the share of the target population for which an arm that it needs is scarce.

    Tailored scores stay away from 0 and 1 even where the truth does not, so only their order is used. An
    isotonic regression of the treatment on that order gives stretches of rows, and each stretch's observed
    treatment rate. Half a row is added to each arm, so that a short stretch cannot count as evidence.
    """
    histogram = sample.sum(_histogram)
    histogram = histogram[:, histogram[:2].any(axis=0)]
    weights = histogram[2:4] * histogram[:2].sum() / histogram[2:4].sum()
    rate = isotonic_regression(weights[1] / weights.sum(axis=0), sample_weight=weights.sum(axis=0))
    stretches = np.add.reduceat(weights, np.flatnonzero(np.diff(rate, prepend=-1) > 1e-12), axis=1)
    overall = stretches.sum(axis=1, keepdims=True) / stretches.sum()
    scarce = (stretches + 0.5) / (stretches.sum(axis=0) + 1) < SCARCE * overall
    if estimand == "ate":
        return float(stretches[:, scarce.any(axis=0)].sum() / stretches.sum())
    target = int(estimand == "att")
    return float(stretches[target, scarce[1 - target]].sum() / stretches[target].sum())


def diagnose_sample(sample: Sample, estimand: str, labels: list[str], scarce: float) -> Diagnostics:
    overlap, calibration = _score_tables(sample.sum(_histogram))
    return Diagnostics(
        _balance(sample, estimand, labels), *_weight_tables(sample, estimand), overlap, calibration, scarce
    )


def diagnose(
    X: Any,
    t: ArrayLike,
    p: ArrayLike,
    *,
    estimand: str = "ate",
    sample_weight: ArrayLike | None = None,
    treated: Any = None,
) -> Diagnostics:
    """Return balance, effective sample size, the largest weights, overlap and calibration for the scores `p`.

    The scores should be out-of-fold or known. The keywords are those of `ipw`.
    """
    data = learn(X)
    check_aligned({"X": X, "treatment t": t, "p": p, "sample_weight": sample_weight})
    sample = checked_sample(t, p, estimand, sample_weight, None, treated).map(lambda rows: replace(rows, X=data))
    return diagnose_sample(sample, estimand, data.schema.expanded_labels(), scarce_share(sample, estimand))
