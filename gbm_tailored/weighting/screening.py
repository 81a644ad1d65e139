"""The checks of a study as it was read, before anything is fitted. Every entry point runs them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core.inputs.labels import spelling_variants
from .diagnostics.censoring import censored_outcome
from .diagnostics.copies import check_no_copies
from .diagnostics.repeated_rows import collapsed_rows, repeated_rows
from .diagnostics.suspects import suspect_columns
from .reading import Reading


def screen(reading: Reading, reference: int = 0) -> list[Warning]:
    """Raise on a study that cannot be right, and return warnings. Many arms are set against the arm `reference`."""
    schema = reading.backend.schema
    study = reading.study.map(lambda rows: replace(rows, t=(rows.t != reference).astype(np.int64)))
    check_no_copies(study, schema)
    found = spelling_variants(reading.arms, "the treatment") + suspect_columns(study, schema)
    found += reading.clusters.warnings(schema)
    if all(study.each(lambda rows: hasattr(rows, "y"))):
        found += repeated_rows(study) + censored_outcome(study, schema, reading.roles.outcome)
        if reading.may_be_counts:
            found += collapsed_rows(reading.study, reading.roles.sample_weight)
    return found
