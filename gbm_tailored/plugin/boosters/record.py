"""The record that is saved with a booster: all that is needed to turn its margins into scores.

Neither library saves a custom objective, its link, or the margins that the rows started from.
"""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, fields
from functools import lru_cache

from ..rules import Rule, Scale

#: Stands for the pilot of a booster whose rows had margins of their own, from no known pilot. A pilot's mark lies
#: above it.
UNKNOWN_START = 2**30

#: A record's text starts with this. Its number changes when an earlier release would misread the rest.
PREFIX = "gbm_tailored"
_FORMAT = f"{PREFIX}.1"
#: A rule is known by its link at these scores.
_PROBES = (0.001, 0.05, 0.3, 0.7, 0.95, 0.999)


@dataclass(frozen=True)
class Record:
    """How a booster was trained. Its margin ``m`` stands for the rule's raw margin ``offset + factor * m``."""

    rule_name: str
    #: The rule's link at a few scores. Two rules with the same link are the same rule, whatever their names.
    link: tuple[float, ...]
    base_rate: float | None
    offset: float
    factor: float
    #: The margin that all rows started from, and whether the booster's own predictions include it.
    start: float = 0.0
    holds_start: bool = True
    #: The mark of the pilot that the rows started from instead, or `UNKNOWN_START`.
    pilot: int | None = None
    #: The version of XGBoost that trained it, and whether its trees have DART's weights.
    version: tuple[int, ...] = ()
    is_dart: bool = False

    @classmethod
    def of(cls, rule: Rule, base_rate: float | None, scale: Scale) -> Record:
        """Return the record of a booster that starts at a margin of 0."""
        return cls(rule.name, _link_of(rule), base_rate, scale.offset, scale.factor)

    @property
    def scale(self) -> Scale:
        return Scale(self.offset, self.factor)

    def has_rule(self, rule: Rule) -> bool:
        link = _link_of(rule)
        return link == self.link or all(map(_are_close, link, self.link))

    def has_scale(self, scale: Scale) -> bool:
        return all(map(_are_close, scale, self.scale))

    def to_text(self) -> str:
        """Return ``name~value`` pairs. LightGBM's parameters cannot hold spaces, quotes, colons or equals signs."""
        pairs = [f"{field.name}~{_encode(getattr(self, field.name))}" for field in fields(self)]
        return "|".join([_FORMAT, *pairs])


@lru_cache(256)
def parse_record(text: str) -> Record:
    """Return the record that `Record.to_text` wrote."""
    written_as, *pairs = text.split("|")
    if written_as != _FORMAT:
        raise ValueError("booster was trained by a later release of gbm_tailored; upgrade to use it")
    values = dict(pair.split("~") for pair in pairs)
    return Record(
        rule_name=values["rule_name"],
        link=_decode_numbers(values["link"]),
        base_rate=json.loads(values["base_rate"]),
        offset=float(values["offset"]),
        factor=float(values["factor"]),
        start=float(values["start"]),
        holds_start=json.loads(values["holds_start"]),
        pilot=json.loads(values["pilot"]),
        version=_decode_numbers(values["version"]),
        is_dart=json.loads(values["is_dart"]),
    )


def _encode(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(map(json.dumps, value))
    return value if isinstance(value, str) else json.dumps(value)


def _decode_numbers(text: str) -> tuple:
    return tuple(json.loads(f"[{text}]"))


@lru_cache(64)
def _link_of(rule: Rule) -> tuple[float, ...]:
    return tuple(rule.link(_PROBES).tolist())


def _are_close(a: float, b: float) -> bool:
    """Allow for another processor's rounding, for a tabulated rule's, and for a base rate in float32."""
    return math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-6)
