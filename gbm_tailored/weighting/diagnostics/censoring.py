"""Notice an outcome that is a censored time, where its status is among the covariates.

Under random censoring, the numbers alone cannot tell a status from any other covariate. So there are two signs: the
columns' names, and a fixed end of follow-up.
"""

from __future__ import annotations

import re

import numpy as np

from ..._core.inputs.covariates import Schema, to_dense
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Study, concatenate_blocks
from ..._core.warnings import DataWarning

#: The check reads about 5,000 rows, or 5,000,000 cells if that is less.
_ROWS, _CELLS = 5000, 5_000_000
#: A time has at least 5 values, and a status at most 4.
_LEAST_TIMES, _MOST_STATUSES = 5, 4
#: A fixed end of follow-up holds at least 30 rows, which are set against as many of the rows just before it.
_LEAST_AT_END = 30

_TIME_WORDS = "time|duration|days|weeks|months|years|tenure|survival|followup|futime|dtime|rtime|stime|survtime|tte"
_STATUS_WORDS = "status|event|censor|censored|censoring|cens|cnsr|death|dead|died|cause|churn|churned|fustat"
#: Words that may stand beside those of a status. Any other, as in "marital_status", makes it a plain covariate.
_BESIDE_STATUS = "is|has|was|flag|ind|indicator|observed|type|code|vital|survival|os|pfs|dfs|rfs|efs"


def _words(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()))


def _are_named_so(outcome: str, covariate: str) -> bool:
    """Say if the names are those of a time and its status, such as "relapse_days" and "relapse_event"."""
    time, status = _words(outcome), _words(covariate)
    allowed = {*_STATUS_WORDS.split("|"), *_BESIDE_STATUS.split("|")} | time
    return bool(time & set(_TIME_WORDS.split("|")) and status & set(_STATUS_WORDS.split("|")) and status <= allowed)


def _marks_the_end(y: np.ndarray, x: np.ndarray) -> bool:
    """Say if `x` has one value where `y` piles up at its highest, and mostly another just before. `y` is sorted."""
    end = np.searchsorted(y, y[-1])
    if min(end, len(y) - end) < _LEAST_AT_END:
        return False
    before = x[end - _LEAST_AT_END : end]
    return bool(np.mean(x[end:] == x[-1]) >= 0.95 and np.mean(before == x[-1]) <= 0.3)


def _status_column(rows: Study, outcome: str) -> int | None:
    shuffled = np.random.default_rng(0).permutation(len(rows.y))  # Ties must not follow the file's order.
    rows = rows.take(shuffled[np.argsort(rows.y[shuffled], kind="stable")])
    if len(np.unique(rows.y)) < _LEAST_TIMES or rows.y[0] < 0:
        return None
    for j, x in enumerate(to_dense(rows.X.values).T):
        is_marked = _are_named_so(outcome, rows.X.schema.label(j)) or _marks_the_end(rows.y, x)
        if is_marked and 2 <= len(np.unique(x)) <= _MOST_STATUSES:
            return j
    return None


def censored_outcome(study: Blocks[Study], schema: Schema, outcome: str | None = None) -> list[Warning]:
    """`outcome` is the outcome's name, if it has one. A study that has a status of its own passes."""
    if any(study.each(lambda rows: rows.status is not None)):
        return []
    chance = min(_ROWS, _CELLS / schema.width) / study.sum(lambda rows: np.count_nonzero(rows.with_outcome().w))

    def glance(rows: Study) -> list[Study]:
        draws = np.random.default_rng(rows.offset).random(len(rows.t))
        return [rows.take(np.flatnonzero((draws < chance) & (rows.with_outcome().w > 0)))]

    found = study.sum_then(glance, lambda parts: _status_column(concatenate_blocks(parts), outcome or ""))
    if found is None:
        return []
    message = (
        f"The outcome looks like a censored time, with its status in {schema.describe(found)}. A mean of such times "
        "is biased, and so is any adjustment for the status. Use estimate_survival(X, t, time, status, horizon)."
    )
    return [DataWarning(message)]
