"""Know a pilot again by a mark, and its margins by their values.

A mark is a number that stands for what a pilot has learnt. It is saved in the record of each booster that starts from
the pilot. A data set can hold no record, so its margins are compared with those that this process has handed out.
"""

from __future__ import annotations

import hashlib
import io
import json
import pickle
import weakref
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from types import FunctionType
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.types import FloatArray
from ..._core.warnings import RawMarginWarning, warn
from ..boosters.record import UNKNOWN_START
from ..pilot.margins import AnyPilot, profile_of
from ..rules import Rule, Scale

if TYPE_CHECKING:
    from ..objectives.base import Objective

#: Of each set of margins, up to 32 distinct values are kept.
_SAMPLE_SIZE = 32
#: A data set holds those margins, or a fold of them, if it has a quarter of the values. Chance gives it few.
_LEAST_SHARE_HELD = 0.25


@dataclass(frozen=True)
class Maker:
    """All that a pilot's margins depend on, besides the rows."""

    mark: int
    rule: Rule
    scale: Scale


#: The makers and the samples of the last 256 sets of margins.
_handed_out: deque[tuple[Maker, FloatArray]] = deque(maxlen=256)
#: The marks of pilots from `fit_pilot`, which never change.
_marks: weakref.WeakKeyDictionary[AnyPilot, int] = weakref.WeakKeyDictionary()


class _LearntNumbers(pickle.Pickler):
    """Walks a model as pickle would, and keeps the digests of its fractional numbers and its trees.

    The pickle itself changes from one process to the next, and with settings such as the number of threads.
    """

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.digests: set[bytes] = set()

    def persistent_id(self, part: Any) -> bool | None:
        """Digest `part` and return True, or return None to have its contents walked."""
        if isinstance(part, (float, np.floating)):
            part = np.array(part)
        if isinstance(part, np.ndarray):
            return self._digest_array(part)
        if hasattr(type(part), "get_dump"):
            return self._keep("".join(part.get_dump()).encode())
        if hasattr(type(part), "model_to_string"):
            leaves = [line for line in part.model_to_string().splitlines() if "leaf_value=" in line]
            return self._keep("".join(leaves).encode())
        return True if isinstance(part, (type, FunctionType)) else None

    def _digest_array(self, array: np.ndarray) -> bool | None:
        if array.dtype.names:  # The nodes of scikit-learn's trees.
            digested = [self._digest_array(array[name]) for name in array.dtype.names]
            return all(digested)
        if array.dtype.kind == "f":
            ordinary = array[np.abs(array) < np.finfo(np.float32).max]
            return self._keep(ordinary.astype("<f4").tobytes())
        return None if array.dtype.kind == "O" else True

    def _keep(self, content: bytes) -> bool:
        self.digests.add(hashlib.sha256(content).digest())
        return True


def _mark(pilot: AnyPilot, suffix: bytes) -> int:
    walk = _LearntNumbers()
    with suppress(pickle.PicklingError, TypeError):  # A model that cannot be pickled is known by its other parts.
        walk.dump(profile_of(pilot).learnt)
    digest = hashlib.sha256(b"".join(sorted(walk.digests)) + suffix).digest()
    return UNKNOWN_START + 1 + int.from_bytes(digest, "big") % (UNKNOWN_START - 1)


def mark_of(pilot: AnyPilot | None) -> int | None:
    """Return a pilot's mark, which is the same in any process. A user's own is read anew, as it may be fitted again."""
    if pilot is None:
        return None
    if not profile_of(pilot).is_searched:
        return _mark(pilot, b"")
    if pilot not in _marks:
        _marks[pilot] = _mark(pilot, b"")
    return _marks[pilot]


def released_mark_of(pilot: AnyPilot, rule: Rule) -> int:
    """Return the mark that boosters without a record hold, which stands for the rule too."""
    return _mark(pilot, json.dumps(rule._to_json()).encode())


def compare_marks(trained: int | None, own: int | None) -> None:
    """Compare a booster's mark with that of the objective that is to use it. None stands for no pilot."""
    if trained == own:
        return
    if trained == UNKNOWN_START:
        if own is None:
            cause = "so these scores lack them. Make the objective with pilot=, or add the margins yourself"
        else:
            cause = "and not by this objective, so these scores are right only if those were objective.margins(X)"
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


def maker_of(objective: Objective, scale: Scale) -> Maker:
    mark = mark_of(objective.pilot)
    assert mark is not None
    return Maker(mark, objective.rule, scale)


def note_margins(objective: Objective, margins: FloatArray) -> None:
    """Remember enough of an objective's margins to know them again in a data set."""
    if len(margins):
        spread_rows = np.linspace(0, len(margins) - 1, _SAMPLE_SIZE).astype(int)
        sample = np.unique(margins[spread_rows].astype(np.float32))
        _handed_out.append((maker_of(objective, objective._scale), sample))


def makers_of(margins: FloatArray) -> set[Maker]:
    """Return the makers for which this process has lately handed out these margins."""
    held = np.sort(margins.astype(np.float32))

    def share_held(sample: FloatArray) -> float:
        nearest = np.searchsorted(held, sample).clip(max=len(held) - 1)
        return float(np.mean(held[nearest] == sample))

    return {maker for maker, sample in _handed_out.copy() if share_held(sample) >= _LEAST_SHARE_HELD}


def require_margins(start: FloatArray, maker: Maker, subject: str, keyword: str) -> None:
    """Require that a data set starts from this maker's margins. `keyword` is the library's name for `start`."""
    remedy = f"give it {keyword}=objective.margins(X), for its own rows"
    if not len(start):
        raise ValueError(f"the objective has a pilot, but {subject} has no starting margins; {remedy}")
    makers = makers_of(start)
    if maker in makers:
        return
    if len(start) > 1 and not np.ptp(start):
        warn([RawMarginWarning(f"The objective has a pilot, but {subject} starts at a constant; {remedy}.")])
    elif makers:
        raise ValueError(f"{subject} has the margins of another pilot or rule, or of another base_rate; {remedy}")
