"""The mean gain of treating some rows, over treating none."""

from __future__ import annotations

import numbers
import reprlib
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.inputs.covariates import Schema, to_dense
from ..._core.inputs.roles import covariate_position, is_name
from ..._core.inputs.validation import check_aligned, check_choice, check_vector, refuse_rows
from ..._core.rows.blocks import Blocks
from ..._core.rows.counts import for_block
from ..._core.rows.records import FittedStudy
from ..._core.types import ColumnName, ColumnOrName, FloatArray
from ..._core.warnings import SmallSampleWarning, keeps_warnings, warn
from ...weighting.diagnostics.checks import rough_interval
from ...weighting.estimators.extrapolation import extrapolation_variance
from ...weighting.estimators.formulas import aipw_terms
from ...weighting.estimators.influence import Influences, estimate_from
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.rare_events import count_events
from ..results.derived_labels import made_from_outcomes
from ..results.follow_ups import FollowUps

BROADER_POLICY = "Try a broader policy."


def benefit_sign(lower_is_better: bool) -> int:
    """Return the factor that turns an effect into a benefit."""
    check_choice(lower_is_better, (True, False), "lower_is_better")
    return -1 if lower_is_better else 1


def check_cost(cost: object) -> float:
    """Return `cost` as a float, or raise unless it is one finite number."""
    if isinstance(cost, numbers.Real) and not isinstance(cost, bool) and np.isfinite(float(cost)):
        return float(cost)
    raise ValueError(f"cost must be one finite number, in the outcome's units, got {reprlib.repr(cost)}")


def net_benefits(rows: FittedStudy, estimand: str, cost: float, sign: int) -> FloatArray:
    """Return each row's doubly robust benefit less the `cost`, times its weight in the estimand's population."""
    terms = aipw_terms(rows, estimand)
    return sign * terms.top - cost * terms.bottom


def gain_of(
    study: Blocks[FittedStudy], treat: Blocks[np.ndarray], estimand: str, cost: float, sign: int, method: str = "gain"
) -> Estimate:
    """Return the mean, over the estimand's population, of `treat` times the benefit less the `cost`."""
    treated = study.combine(treat, lambda rows, chance: replace(rows, w=rows.w * chance))
    if treated.sum(lambda rows: rows.w.sum()) == 0:
        return Estimate(0.0, 0.0, method, estimand)

    population = study.sum(lambda rows: rows.target(estimand).sum())
    gain = treated.sum(lambda rows: net_benefits(rows, estimand, cost, sign).sum()) / population
    share = treated.sum(lambda rows: (rows.w * rows.tilt(estimand)).sum()) / population

    def influences(rows: FittedStudy, chosen: FittedStudy) -> Influences:
        chosen = chosen.loosened()
        benefits = net_benefits(chosen, estimand, cost, sign)
        values = (benefits - gain * rows.target(estimand)) / population
        arm_weights = np.column_stack(chosen.arm_weights(estimand))
        return Influences.of(rows, values[:, None], arm_weights)

    added = extrapolation_variance(treated, estimand)
    if events := count_events(treated, estimand, whole=study):
        added += events.added_variance()
    arm_slopes = sign * share * np.array([-1.0, 1.0])
    return estimate_from(gain, study.combine(treated, influences), arm_slopes, method, estimand, added)


def thin_evidence(estimate: Estimate, remedy: str, name: str | None = None) -> list[Warning]:
    """Return a warning where the analysis would warn of its own interval, with a `remedy` that suits the estimate."""
    if not rough_interval(estimate):
        return []
    units = "rows" if estimate.clusters is None else "clusters"
    name = name or f"the {estimate.label.lower()}"
    message = (
        f"The interval of {name} is rough, since it rests on few {units} or on a few extreme "
        f"outcomes: one arm has the equivalent of {estimate.effective_units:,.1f} {units} to judge it by, and the "
        f"estimate's skewness is {estimate.skewness:.1f}. {remedy}"
    )
    return [SmallSampleWarning(message)]


def _decisions_of_covariate(study: Blocks[FittedStudy], schema: Schema, name: ColumnName) -> Blocks[FloatArray]:
    """Return the values of a covariate that holds only flags."""
    position = covariate_position(schema, name, "treat")
    if position in schema.categories:
        raise ValueError(f"treat: {name!r} holds categories; compare it with one of them, and give the result")

    def column(rows: FittedStudy) -> FloatArray:
        return to_dense(rows.X.values[:, [position]])[:, 0].astype(float)

    decisions = study.map(column)
    if decisions.sum(lambda values: np.count_nonzero((values != 0) & (values != 1))):
        raise ValueError(f"treat: covariate {name!r} must hold only True and False, or 1 and 0")
    return decisions


def _given_decisions(rows: FollowUps, treat: Any) -> Blocks[FloatArray]:
    """Return the user's decision or chance for each row, in the study's blocks. Warn if the outcomes chose them."""
    if callable(treat) or hasattr(treat, "predict"):
        raise ValueError(
            "treat must hold a decision for each row, such as policy.predict(X). For a policy learnt from this very "
            "study that would flatter it: use policy.gain"
        )
    treat = rows.in_memory(treat)
    check_aligned({"X": rows, "treat": treat})
    values = check_vector(treat, "treat")
    remedy = "give True or False for each row, or its chance of being treated"
    refuse_rows((values < 0) | (values > 1), "treat", "values outside 0 to 1", remedy)
    size = rows.table_rows()
    if len(values) != size:
        raise ValueError(f"treat must have one value for each of the {size} rows, but has {len(values)}")
    decisions = rows.splits[0].final.store(for_block, values)
    warn(made_from_outcomes(rows, decisions, "treat", are_categories=False))
    return decisions


def _read_decisions(rows: FollowUps, treat: Any) -> Blocks[FloatArray]:
    """Return each row's chance of being treated, given one decision for all, a covariate's name, or values."""
    study = rows.splits[0].final
    if isinstance(treat, (bool, np.bool_)):
        return study.map(lambda block: np.full(len(block.t), float(treat)))
    if is_name(treat):
        return _decisions_of_covariate(study, rows.schema, treat)
    return _given_decisions(rows, treat)


@keeps_warnings
def policy_gain(rows: FollowUps, treat: ColumnOrName, cost: float, lower_is_better: bool) -> Estimate:
    """Return the gain of a given policy, pooled over the repeats."""
    cost = check_cost(cost)
    sign = benefit_sign(lower_is_better)
    chances = _read_decisions(rows, treat)
    gain = pool([gain_of(split.final, chances, split.estimand, cost, sign) for split in rows.splits])
    warn(thin_evidence(gain, BROADER_POLICY))
    return gain
