"""Clip scores, or trim the rows, beyond a bound."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..inputs.validation import ARM_NAMES
from ..study.blocks import Blocks
from ..study.records import Scored

Rows = TypeVar("Rows", bound=Scored)


def apply_bound(study: Blocks[Rows], bound: float, trim: bool) -> tuple[Blocks[Rows], int]:
    """Return the bounded study, and the number of rows affected. A trimmed row gets the weight 0."""

    def beyond(rows: Rows) -> np.ndarray:
        return (rows.p < bound) | (rows.p > 1 - bound)

    def apply(rows: Rows) -> Rows:
        return replace(rows, w=rows.w * ~beyond(rows)) if trim else replace(rows, p=rows.p.clip(bound, 1 - bound))

    bounded = study.map(apply)
    for name, left in zip(ARM_NAMES, bounded.sum(Scored.arm_totals), strict=True):
        if left == 0:
            raise ValueError(f"trim={bound} leaves no row in the {name} arm")
    return bounded, int(study.sum(lambda rows: beyond(rows).sum()))
