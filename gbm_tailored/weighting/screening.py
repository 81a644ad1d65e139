"""The checks of a study as it was read, before anything is fitted. Every entry point runs them."""

from __future__ import annotations

from .diagnostics.censoring import censored_outcome
from .diagnostics.copies import check_no_copies
from .diagnostics.repeated_rows import collapsed_rows, repeated_rows
from .diagnostics.suspects import suspect_columns
from .reading import Reading


def screen(reading: Reading) -> list[Warning]:
    """Raise on a study that cannot be right, and return warnings. The study may have any number of arms."""
    schema = reading.backend.schema
    study = reading.study
    check_no_copies(study, schema)
    found = reading.warnings + suspect_columns(study, schema)
    found += reading.clusters.warnings(schema)
    if all(study.each(lambda rows: hasattr(rows, "y"))):
        found += repeated_rows(study) + censored_outcome(study, schema, reading.roles.outcome)
        if reading.may_be_counts:
            found += collapsed_rows(study, reading.roles.sample_weight)
    return found
