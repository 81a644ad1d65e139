"""The mean gain of treating some rows, over treating none."""

from __future__ import annotations

import numbers
import reprlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np

from ..._core.inputs.covariates import Schema, to_dense
from ..._core.inputs.roles import covariate_position, is_name
from ..._core.inputs.validation import check_choice, check_vector, refuse_rows
from ..._core.rows.blocks import Blocks
from ..._core.rows.counts import for_pieces, table_rows
from ..._core.rows.records import FittedStudy
from ..._core.warnings import SmallSampleWarning, warn
from ...weighting.diagnostics.checks import rough_interval
from ...weighting.estimators.formulas import aipw_terms
from ...weighting.estimators.influence import Influences, estimate_from
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.rare_events import count_events
from ..pipeline.split import Split

BROADER_RULE = "Try a broader rule, or cap the outcome at a bound that was fixed beforehand."


def benefit_sign(lower_is_better: Any) -> int:
    """Return the factor that turns an effect into a benefit."""
    check_choice(lower_is_better, (True, False), "lower_is_better")
    return -1 if lower_is_better else 1


def check_cost(cost: Any) -> float:
    if isinstance(cost, bool) or not isinstance(cost, numbers.Real) or not np.isfinite(float(cost)):
        raise ValueError(f"cost must be one finite number, in the outcome's units, got {reprlib.repr(cost)}")
    return float(cost)


def gain_of(
    study: Blocks[FittedStudy], treat: Blocks[np.ndarray], estimand: str, cost: float, sign: int, method: str = "gain"
) -> Estimate:
    """Return the mean, over the estimand's population, of `treat` times the benefit less the `cost`."""
    total = study.sum(lambda rows: rows.target(estimand).sum())
    treated = study.combine(treat, lambda rows, chance: replace(rows, w=rows.w * chance))
    if treated.sum(lambda rows: rows.w.sum()) == 0:
        return Estimate(0.0, 0.0, method, estimand)

    def net(rows: FittedStudy) -> np.ndarray:
        terms = aipw_terms(rows, estimand)
        return sign * terms.top - cost * terms.bottom

    value = treated.sum(lambda rows: net(rows).sum()) / total
    share = treated.sum(lambda rows: (rows.w * rows.tilt(estimand)).sum()) / total

    def influences(rows: FittedStudy, chosen: FittedStudy) -> Influences:
        chosen = chosen.loosened()
        values = (net(chosen) - value * rows.target(estimand)) / total
        return Influences.of(rows, values[:, None], np.column_stack(chosen.arm_weights(estimand)))

    events = count_events(treated, estimand, whole=study)
    added = None if events is None else events.added_variance()
    slopes = sign * share * np.array([-1.0, 1.0])
    return estimate_from(value, study.combine(treated, influences), slopes, method, estimand, added)


def thin_evidence(estimate: Estimate, remedy: str) -> list[Warning]:
    """Warn where the analysis would of its own interval, with advice that suits a rule or a ranking."""
    if not rough_interval(estimate):
        return []
    units = "rows" if estimate.clusters is None else "clusters"
    message = (
        f"The interval of the {estimate.label.lower()} is rough, since it rests on few {units} or on a few extreme "
        f"outcomes: one arm has the equivalent of {estimate.effective_units:,.1f} {units} to judge it by, and the "
        f"estimate's skewness is {estimate.skewness:.1f}. {remedy}"
    )
    return [SmallSampleWarning(message)]


def _from_covariate(study: Blocks[FittedStudy], schema: Schema, name: Any) -> Blocks[np.ndarray]:
    j = covariate_position(schema, name, "treat")
    if j in schema.categories:
        raise ValueError(f"treat: {name!r} holds categories; compare it with one of them, and give the result")
    values = study.map(lambda rows: to_dense(rows.X.values[:, j : j + 1])[:, 0].astype(float))
    if values.sum(lambda column: np.count_nonzero((column != 0) & (column != 1))):
        raise ValueError(f"treat: covariate {name!r} must hold only True and False, or 1 and 0")
    return values


def _from_values(study: Blocks[FittedStudy], treat: Any) -> Blocks[np.ndarray]:
    if callable(treat) or hasattr(treat, "predict"):
        raise ValueError(
            "treat must hold a decision for each row, such as rule.predict(X). For a rule learnt from this very "
            "study that would flatter it: use rule.gain"
        )
    if nw.dependencies.get_dask() is not None and hasattr(treat, "compute"):
        treat = treat.compute(scheduler=getattr(getattr(study, "cluster", None), "client", None))
    values, rows = check_vector(treat, "treat"), study.sum(table_rows)
    remedy = "give True or False for each row, or its chance of being treated"
    refuse_rows((values < 0) | (values > 1), "treat", "values outside 0 to 1", remedy)
    if len(values) != rows:
        raise ValueError(f"treat must have one value for each of the {rows} rows, but has {len(values)}")

    def of_block(block: FittedStudy, whole: np.ndarray) -> np.ndarray:
        return for_pieces(block, whole[block.offset : block.offset + table_rows(block)])

    return study.store(of_block, values)


def policy_gain(splits: Sequence[Split], schema: Schema, treat: Any, cost: Any, lower_is_better: Any) -> Estimate:
    """Return the gain of a given rule, pooled over the repeats."""
    study, cost, sign = splits[0].final, check_cost(cost), benefit_sign(lower_is_better)
    if isinstance(treat, (bool, np.bool_)):
        treat = np.full(study.sum(table_rows), treat)
    chances = _from_covariate(study, schema, treat) if is_name(treat) else _from_values(study, treat)
    gain = pool([gain_of(split.final, chances, split.estimand, cost, sign) for split in splits])
    warn(thin_evidence(gain, BROADER_RULE))
    return gain
