"""Choose how a study's rows are dealt into folds."""

from __future__ import annotations

from ..cross_fitting.fitting import CrossFitter
from ..cross_fitting.folds import Folds, deal_within
from ..study.blocks import Blocks
from .options import Options
from .reading import Reading


def cross_fitters(reading: Reading, options: Options) -> list[CrossFitter]:
    """Return a fitter for each repeat."""
    backend, study = reading.backend, reading.study
    has_pieces = all(study.each(lambda rows: rows.count is not None and rows.groups is None))

    def deal(seed: int) -> Blocks[Folds]:
        if has_pieces:
            return deal_within(study, lambda rows: rows.source, options.folds, seed)
        return backend.deal(study, options.folds, seed)

    return [CrossFitter(backend, deal(seed), seed) for seed in options.seeds]
