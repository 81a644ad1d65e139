"""Tie a booster to the pilot that it started from. Neither library saves the rows' starting margins.

In its first round, a booster is given a mark: a number that stands for the pilot and the rule. It is saved with the
model, and prediction compares it with the objective's own.
"""

from __future__ import annotations

import hashlib
import io
import json
import pickle
from collections import deque
from contextlib import suppress
from types import FunctionType
from typing import Any

import numpy as np

from ..._core.warnings import RawMarginWarning, warn
from ..pilot.margins import profile_of
from ..rules import Rule

#: The mark of a booster whose rows had margins of their own, from no known pilot. A pilot's mark lies above it and
#: below 2**31. LightGBM's own seeds, among which the mark is kept, lie far below.
UNKNOWN_START = 2**30
#: The last 256 sets of margins that were handed out, each as its mark and up to 32 of its distinct values.
_handed_out: deque[tuple[int, np.ndarray]] = deque(maxlen=256)
_SAMPLE_SIZE = 32
#: A data set holds such margins, or a fold of them, if it has a quarter of those values. Chance gives it few.
_LEAST_SHARE_HELD = 0.25


class _LearntNumbers(pickle.Pickler):
    """Walks a model as pickle would, and keeps the digests of its fractional numbers and its trees.

    The pickle itself changes from one process to the next, and with settings such as the number of threads.
    """

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.digests: set[bytes] = set()

    def _keep(self, content: bytes) -> bool:
        self.digests.add(hashlib.sha256(content).digest())
        return True

    def persistent_id(self, part: Any) -> bool | None:
        """Return None for a part whose contents are to be walked."""
        if isinstance(part, (float, np.floating)):
            part = np.array(part)
        if isinstance(part, np.ndarray) and part.dtype.names:  # The nodes of scikit-learn's trees.
            return all([self.persistent_id(part[name]) for name in part.dtype.names])  # noqa: C419
        if isinstance(part, np.ndarray) and part.dtype.kind == "f":
            return self._keep(part[np.abs(part) < np.finfo(np.float32).max].astype("<f4").tobytes())
        if hasattr(type(part), "get_dump"):
            return self._keep("".join(part.get_dump()).encode())
        if hasattr(type(part), "model_to_string"):
            return self._keep("".join(r for r in part.model_to_string().splitlines() if "leaf_value=" in r).encode())
        is_opaque = isinstance(part, np.ndarray) and part.dtype.kind != "O"
        return True if is_opaque or isinstance(part, (type, FunctionType)) else None


def mark_of(pilot: Any, rule: Rule) -> int:
    """Return a number for what the pilot has learnt and for the rule, which is the same in any process."""
    walk = _LearntNumbers()
    with suppress(pickle.PicklingError, TypeError):  # A model that cannot be pickled is known by its other parts.
        walk.dump(profile_of(pilot).learnt)
    digest = hashlib.sha256(b"".join(sorted(walk.digests)) + json.dumps(rule._to_json()).encode()).digest()
    return UNKNOWN_START + 1 + int.from_bytes(digest, "big") % (UNKNOWN_START - 1)


def note_margins(mark: int, margins: np.ndarray) -> None:
    """Remember enough of these margins to know them again in a data set."""
    if len(margins):
        spread_rows = np.linspace(0, len(margins) - 1, _SAMPLE_SIZE).astype(int)
        _handed_out.append((mark, np.unique(margins[spread_rows].astype(np.float32))))


def makers_of(margins: np.ndarray) -> set[int]:
    """Return the marks under which this process has lately handed out these margins."""
    held = np.sort(margins.astype(np.float32))

    def share_held(sample: np.ndarray) -> float:
        return np.mean(held[np.searchsorted(held, sample).clip(max=len(held) - 1)] == sample)

    return {mark for mark, sample in _handed_out.copy() if share_held(sample) >= _LEAST_SHARE_HELD}


def check_marks(trained: int | None, own: int | None) -> None:
    """Compare a booster's mark with that of the objective that is to use it. None stands for no pilot."""
    if trained == own:
        return
    if trained == UNKNOWN_START:
        cause = (
            "so these scores lack them. Make the objective with pilot=, or add the margins yourself"
            if own is None
            else "and not by this objective, so these scores are right only if those were objective.margins(X)"
        )
        warn([RawMarginWarning(f"booster was trained from a starting margin for each row, {cause}.")])
    elif own is None:
        raise ValueError("booster was trained from a pilot's margins; make the objective with that pilot=")
    elif trained is None:
        raise ValueError("booster was trained without this objective's pilot; make the objective without pilot=")
    else:
        raise ValueError(
            "booster was trained with another pilot or rule than this objective's, or the pilot was fitted again "
            "since; use the pilot and the rule that it was trained with"
        )
