"""The result of `compare_arms`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..estimators.intervals import Estimate
from ..inputs.validation import check_between, listing
from ..report.summary import wrapped
from ..support.table import Table


@dataclass(frozen=True, repr=False, eq=False)
class ArmComparison(Mapping[Any, Estimate]):
    """Each other arm's effect against the `reference`: ``comparison["drug"]`` is an `Estimate`.

    Attributes
    ----------
    means : dict
        Each arm's mean outcome, had everyone been in it.
    rows : dict
        Each arm's rows.
    equality_p_value : float
        The p-value of the test that all the means are equal.
    warnings : tuple of str
    """

    reference: Any
    effects: dict[Any, Estimate]
    means: dict[Any, Estimate]
    rows: dict[Any, int]
    equality_p_value: float
    warnings: tuple[str, ...]

    def __getitem__(self, arm: Any) -> Estimate:
        if arm not in self.effects:
            raise KeyError(f"{arm!r} is not among the arms compared with {self.reference!r}: {listing(list(self))}")
        return self.effects[arm]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.effects)

    def __len__(self) -> int:
        return len(self.effects)

    def table(self, level: float = 0.95, simultaneous: bool = False) -> Table:
        """Return the effects. With `simultaneous`, intervals and p-values hold for all at once (Šidák, 1967)."""
        count = len(self) if simultaneous else 1
        each_level = check_between(level, 0, 1, "level") ** (1 / count)
        lines = [
            (
                arm,
                e.estimate,
                e.std_error,
                *e.conf_int(each_level),
                -np.expm1(count * np.log1p(-min(e.p_value, 1 - 1e-16))),
            )
            for arm, e in self.items()
        ]
        return Table.from_rows(["arm", "estimate", "std_error", "ci_low", "ci_high", "p_value"], lines)

    def __repr__(self) -> str:
        title = f"Average effects against {self.reference!r}, on all {sum(self.rows.values()):,} rows, by AIPW"
        return "\n".join([title, *wrapped([f"WARNING: {text}" for text in self.warnings]), "", str(self.table())])
