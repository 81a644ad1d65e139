"""Notice an outcome that is a censored time, where its status is among the covariates.

Under random censoring, the numbers alone cannot tell a status from any other covariate. So there are two signs: the
columns' names, and a fixed end of follow-up.
"""

from __future__ import annotations

import re

import numpy as np

from ..._core.inputs.covariates import Schema, to_dense
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Study, concatenate_blocks, sample_rows
from ..._core.warnings import DataWarning

#: The check reads about this many rows, or this many cells if that is less.
_ROWS = 5000
_CELLS = 5_000_000
#: The distinct values that a time has at least, and that a status has at most.
_LEAST_TIMES = 5
_MOST_STATUSES = 4
#: A fixed end of follow-up holds at least this many rows, which are set against as many of the rows just before it.
_LEAST_AT_END = 30
#: The status "censored" has at least this share of the rows at the end, and at most this share of those just before.
_CENSORED_AT_END = 0.95
_CENSORED_BEFORE_END = 0.3


def _words(name: str) -> set[str]:
    """Return the words of a name, in lower case. "relapseDays" and "relapse_days" both have two."""
    spaced = re.sub(r"([a-z])([A-Z])", r"\1 \2", name)
    return set(re.findall(r"[a-z]+", spaced.lower()))


_TIME_WORDS = _words(
    "time duration days weeks months years tenure survival followup futime dtime rtime stime survtime tte"
)
_STATUS_WORDS = _words("status event censor censored censoring cens cnsr death dead died cause churn churned fustat")
#: Words that may stand beside those of a status. Any other, as in "marital_status", makes it a plain covariate.
_BESIDE_STATUS = _words("is has was flag ind indicator observed type code vital survival os pfs dfs rfs efs")


def _are_named_so(outcome: str, covariate: str) -> bool:
    """Say if the names are those of a time and its status, such as "relapse_days" and "relapse_event"."""
    time = _words(outcome)
    status = _words(covariate)
    if not (time & _TIME_WORDS and status & _STATUS_WORDS):
        return False
    return status <= _STATUS_WORDS | _BESIDE_STATUS | time


def _marks_the_end(y: np.ndarray, x: np.ndarray) -> bool:
    """Say if `x` has one value where `y` piles up at its highest, and mostly another just before. `y` is sorted."""
    end = np.searchsorted(y, y[-1])
    if min(end, len(y) - end) < _LEAST_AT_END:
        return False
    has_last_value = x == x[-1]
    share_at_end = has_last_value[end:].mean()
    share_before = has_last_value[end - _LEAST_AT_END : end].mean()
    return bool(share_at_end >= _CENSORED_AT_END and share_before <= _CENSORED_BEFORE_END)


def _find_status_column(rows: Study, outcome: str) -> int | None:
    shuffled = np.random.default_rng(0).permutation(len(rows.y))  # Ties must not follow the file's order.
    by_outcome = np.argsort(rows.y[shuffled], kind="stable")
    rows = rows.take(shuffled[by_outcome])
    if len(np.unique(rows.y)) < _LEAST_TIMES or rows.y[0] < 0:
        return None
    for j, x in enumerate(to_dense(rows.X.values).T):
        is_marked = _are_named_so(outcome, rows.X.schema.label(j)) or _marks_the_end(rows.y, x)
        if is_marked and 2 <= len(np.unique(x)) <= _MOST_STATUSES:
            return j
    return None


def censored_outcome(study: Blocks[Study], schema: Schema, outcome: str | None = None) -> list[Warning]:
    """Return a warning if the outcome, of this name, looks like a censored time. A study of survival passes."""
    if schema.width == 0 or any(study.each(lambda rows: rows.status is not None)):
        return []
    usable_rows = study.sum(lambda rows: np.count_nonzero(rows.with_outcome().w))
    chance = min(_ROWS, _CELLS / schema.width) / usable_rows
    status = study.sum_then(
        lambda rows: [sample_rows(rows, chance * (rows.with_outcome().w > 0))],
        lambda samples: _find_status_column(concatenate_blocks(samples), outcome or ""),
    )
    if status is None:
        return []
    message = (
        f"The outcome looks like a censored time, with its status in {schema.describe(status)}. A mean of such times "
        "is biased, and so is any adjustment for the status. Use estimate_survival(X, t, time, status, horizon)."
    )
    return [DataWarning(message)]
