"""Choose how a study's rows are dealt into folds."""

from __future__ import annotations

from numbers import Number

from ..._core.rows.blocks import Blocks
from ...studies.pipeline.options import Options
from .fitting import CrossFitter
from .folds import Folds, deal_within
from .reading import Reading


def cross_fitters(reading: Reading, options: Options) -> list[CrossFitter]:
    """Return a fitter for each repeat."""
    backend, study = reading.backend, reading.study
    within, ignored = reading.clusters.are_compared_within, reading.clusters.ignored
    has_pieces = all(study.each(lambda rows: rows.count is not None and rows.groups is None))

    def deal(seed: int) -> Blocks[Folds]:
        if within and isinstance(options.folds, Number):  # A cluster that is held out whole teaches nothing of itself.
            return deal_within(study, lambda rows: rows.groups, options.folds, seed)
        if has_pieces:
            return deal_within(study, lambda rows: rows.source, options.folds, seed)
        return backend.deal(study, options.folds, seed)

    return [CrossFitter(backend, deal(seed), seed, within_clusters=within, ignored=ignored) for seed in options.seeds]
