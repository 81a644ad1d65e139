"""The result of `compare_arms`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.files import write_atomically
from ..._core.formats import format_labels
from ..._core.inputs.encoding import similar_labels
from ..._core.inputs.roles import Roles
from ..._core.inputs.validation import check_between, format_values
from ..._core.runtime import versions
from ..._core.table import Table
from ..._core.warnings import warn
from ...weighting.cross_fitting.reading import Reading
from ...weighting.diagnostics import Diagnostics
from ...weighting.estimators.intervals import Estimate
from ..pipeline.options import Options
from ..report.page import comparison_page
from ..report.summary import design_notes, wrapped
from .analysis import ArmsAnalysis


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
    diagnostics : dict
        Each arm's `Diagnostics`, as "treated" against all other rows.
    covariates, roles, settings, versions
        As in `EffectResult`.
    """

    reference: Any
    effects: dict[Any, Estimate]
    means: dict[Any, Estimate]
    rows: dict[Any, int]
    equality_p_value: float
    warnings: tuple[str, ...]
    diagnostics: dict[Any, Diagnostics] | None = None
    covariates: tuple[str, ...] = ()
    roles: Roles = Roles()  # noqa: RUF009
    settings: dict[str, str] | None = None
    versions: dict[str, str] | None = None

    @classmethod
    def of(cls, analysis: ArmsAnalysis, reading: Reading, options: Options) -> ArmComparison:
        """Give the analysis's warnings, and return its result."""
        warn(analysis.alerts)
        schema = reading.backend.schema
        return cls(
            reference=analysis.reference,
            effects=analysis.effects,
            means=analysis.means,
            rows=analysis.rows,
            equality_p_value=analysis.equality_p_value,
            warnings=tuple(map(str, [*similar_labels(schema), *analysis.alerts])),
            diagnostics=analysis.diagnostics,
            covariates=tuple(schema.label(j) for j in range(schema.width)),
            roles=reading.roles,
            settings=options.describe() | {"estimand": "ate"},
            versions=versions(),
        )

    def __getitem__(self, arm: Any) -> Estimate:
        if arm not in self.effects:
            raise KeyError(
                f"{arm!r} is not among the arms compared with {self.reference!r}: {format_values(list(self))}"
            )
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
                e.estimate,
                e.std_error,
                *e.conf_int(each_level),
                -np.expm1(count * np.log1p(-min(e.p_value, 1 - 1e-16))),
            )
            for e in self.values()
        ]
        numbers = dict(zip(["estimate", "std_error", "ci_low", "ci_high", "p_value"], np.transpose(lines), strict=True))
        arms = list(self)
        has_floats = any(isinstance(arm, float) for arm in arms)  # As objects they print in full, like other labels.
        return Table({"arm": np.array(arms, object) if has_floats else arms} | numbers)

    def to_html(
        self,
        path: str | os.PathLike[str] | None = None,
        level: float = 0.95,
        *,
        title: str | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> str:
        """Return the comparison as one self-contained page, as `EffectResult.to_html` does for two arms."""
        text = comparison_page(self, level, title, labels)
        if path is not None:
            write_atomically(path, text)
        return text

    def __repr__(self) -> str:
        reference = repr(self.reference) if isinstance(self.reference, str) else format_labels([self.reference])[0]
        title = f"Average effects against {reference}, on all {sum(self.rows.values()):,} rows, by AIPW"
        alerts = wrapped([f"WARNING: {text}" for text in self.warnings])
        return "\n".join([title, *alerts, "", str(self.table()), *design_notes(self.roles, self.means[self.reference])])
