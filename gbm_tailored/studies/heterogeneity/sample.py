"""The rows from which effects are learnt: in one place, and assigned to twelve parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from ..._core.inputs.covariates import Covariates
from ..._core.inputs.validation import ARM_NAMES
from ..._core.rows.blocks import Blocks
from ..._core.rows.counts import table_positions
from ..._core.rows.records import FittedStudy, Study
from ..._core.types import BoolArray, FloatArray, IntArray
from ...plugin.pilot.terms.sampling import fit_on_sample
from ...weighting.cross_fitting.backend import FoldModel
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.cross_fitting.folds import Folds
from ...weighting.cross_fitting.memory import MemoryBackend
from ..pipeline.fitting_record import Fitting
from ..pipeline.options import Options
from ..pipeline.split import CrossFit, Split, average, cross_fit_study
from .cluster_levels import mean_addition

#: The quarters keep the rows that teach a model apart from those that judge it. The folds cross-fit any of them.
QUARTERS = 4
FOLDS = 3
_PARTS = QUARTERS * FOLDS
#: Pieces of a count are merged within runs of 60 before they are split again, which keeps their number level.
_MERGED_RUN = 60
#: Named clusters are split if 90% of the outcomes lie in clusters that have two for each part.
_LARGE_CLUSTER = 2 * _PARTS
_SHARE_IN_LARGE_CLUSTERS = 0.9


def _detached(rows: FittedStudy) -> FittedStudy:
    """Return rows that do not refer to the table from which they were taken."""
    return replace(rows, X=Covariates(rows.X.values, rows.X.schema))


def _with_source(rows: FittedStudy) -> FittedStudy:
    """Return rows that know their place in the user's table, by which a model that reads frames finds them."""
    return replace(rows, source=table_positions(rows))


def _cluster_numbers(groups: IntArray) -> IntArray:
    """Return each row's cluster as 0, 1, ..."""
    return np.unique(groups, return_inverse=True)[1]


def _gathered(study: Blocks[FittedStudy], fitting: Fitting) -> tuple[FittedStudy, MemoryBackend]:
    """Return the rows that have a weight, and a back end that fits to them.

    From a Dask cluster, the rows are a sample as large as the term model's.
    """
    backend = fitting.fitters[0].backend
    study = study.map(_with_source)
    if isinstance(backend, MemoryBackend):
        rows = study.only()
        if not rows.w.all():
            rows = _detached(rows.take(np.flatnonzero(rows.w)))
        return rows, backend

    rows = fit_on_sample(study, backend.schema, _detached)
    weighted_rows = study.sum(lambda block: np.count_nonzero(block.w))
    if len(rows.t) < weighted_rows:
        rows = replace(rows, count=None)  # Pieces were drawn whole, so each is one unit.
    if rows.groups is not None:
        rows = replace(rows, groups=_cluster_numbers(rows.groups))
    return rows, MemoryBackend.of(None, rows.X)


def _keeps_clusters_whole(rows: FittedStudy, fitter: CrossFitter) -> bool:
    """Say whether each cluster goes to one part. It does, unless a covariate names the clusters and they are large.

    A model must see a cluster to learn of it. But a row's residual is taken from its cluster's level, and in a small
    cluster it would carry the other rows' outcomes.
    """
    if rows.groups is None:
        return False
    if not fitter.within_clusters:
        return True
    sizes = np.bincount(_cluster_numbers(rows.groups), rows.with_outcome().sizes())
    in_large_clusters = sizes[sizes >= _LARGE_CLUSTER].sum()
    return in_large_clusters < _SHARE_IN_LARGE_CLUSTERS * sizes.sum()


def share_out_counts(rows: FittedStudy, pieces: IntArray, counts: IntArray) -> tuple[FittedStudy, IntArray]:
    """Return a row for each positive cell of `counts`, shape (pieces, places), and the place of each.

    `pieces` holds the position among `rows` of each line of `counts`. A row's weight follows its new count.
    """
    line, place = np.nonzero(counts)
    piece = pieces[line]
    shared = _detached(rows.take(piece))
    if shared.count is None:
        return shared, place
    count = counts[line, place].astype(float)
    return replace(shared, w=shared.w / shared.count * count, count=count), place


def _split_counts(rows: FittedStudy, rng: np.random.Generator) -> tuple[FittedStudy, IntArray]:
    """Return new pieces and the part of each, as if every counted row had been assigned on its own."""
    run = np.arange(len(rows.t)) // _MERGED_RUN
    keys = np.c_[run, rows.source, rows.p, rows.mu0, rows.mu1]
    _, first, merged = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    totals = np.bincount(merged.ravel(), rows.count).astype(np.int64)
    counts = rng.multinomial(totals, np.full(_PARTS, 1 / _PARTS))
    return share_out_counts(rows, first, counts)


def _assign_parts(rows: FittedStudy, whole_clusters: bool, rng: np.random.Generator) -> IntArray:
    """Return each row's part. Every part gets its share of the outcomes of each arm, and of any split cluster."""
    size = len(rows.t)
    cluster = np.zeros(size, int) if rows.groups is None else _cluster_numbers(rows.groups)
    unit = cluster if whole_clusters else np.arange(size)
    observed = rows.with_outcome().w
    has_arm = [np.bincount(unit, observed * (rows.t == arm)) > 0 for arm in (0, 1)]
    strata = has_arm if whole_clusters else [cluster, *has_arm]
    order = np.lexsort([rng.random(unit.max() + 1), *strata])
    turn = np.argsort(order)
    return turn[unit] % _PARTS


def _added_effect(fits: Sequence[CrossFit]) -> float:
    """Return what the clusters' levels add to the mean predicted effect."""
    control, treated = mean_addition(fits)
    return float(treated - control)


@dataclass(frozen=True)
class Sample:
    """Rows with their out-of-fold predictions, the `part` of each, and the outcome models behind the predictions.

    With clusters' levels, the predictions differ between the arms by `added_effect` more than the models' own do.
    """

    rows: FittedStudy
    part: IntArray
    outcome_models: Sequence[FoldModel]
    added_effect: float
    options: Options
    fitter: CrossFitter

    @classmethod
    def of(cls, splits: Sequence[Split], fitting: Fitting) -> Sample:
        """Gather an analysis's rows, and assign each a part. With repeats, they hold the mean of the predictions."""
        study = average([split.final for split in splits])
        rows, backend = _gathered(study, fitting)
        fitter = replace(fitting.fitters[0], backend=backend, seed=fitting.options.seed)
        rng = np.random.default_rng([fitter.seed, _PARTS])
        whole_clusters = _keeps_clusters_whole(rows, fitter)
        if rows.count is not None and not whole_clusters:
            rows, part = _split_counts(rows, rng)
        else:
            part = _assign_parts(rows, whole_clusters, rng)
        models = [model for fit in fitting.fits for model in fit.outcome_models]
        return cls(rows, part, models, _added_effect(fitting.fits), fitting.options, fitter)

    @property
    def quarter(self) -> IntArray:
        """Each row's quarter."""
        return self.part % QUARTERS

    @property
    def positions(self) -> IntArray:
        """Each row's position in the user's table."""
        assert self.rows.source is not None
        return self.rows.source

    @property
    def population_weight(self) -> FloatArray:
        """Each row's weight in the estimand's population. It depends on neither the treatment nor the outcome."""
        return self.rows.w * self.rows.tilt(self.options.estimand)

    def where(self, chosen: BoolArray) -> Sample:
        """Return the rows of the mask `chosen`."""
        rows = self.rows.take(np.flatnonzero(chosen))
        return replace(self, rows=_detached(rows), part=self.part[chosen])

    def folds(self) -> Folds:
        """Return 3 folds. If those would confine an arm to one fold, or leave one empty, each part is a fold."""
        has_outcome = self.rows.with_outcome().w > 0
        filled = np.unique(self.part[has_outcome])
        place = np.searchsorted(filled, self.part)
        count = min(FOLDS, len(filled))
        for arm in (0, 1):
            folds_of_arm = place[has_outcome & (self.rows.t == arm)] % count
            if len(np.unique(folds_of_arm)) < 2:
                count = len(filled)
        return Folds(count, place % count)

    def check_size(self, purpose: str) -> None:
        """Raise unless each quarter has outcomes of both arms in two of its parts."""
        rows = self.rows.with_outcome()
        units = "rows" if rows.groups is None else "clusters"
        for arm, name in enumerate(ARM_NAMES):
            filled = np.unique(self.part[(rows.w > 0) & (rows.t == arm)])
            filled_by_quarter = np.bincount(filled % QUARTERS, minlength=QUARTERS)
            if filled_by_quarter.min() < 2:
                raise ValueError(
                    f"{purpose} learns from some {units} and is judged on others, but too few {units} have an outcome "
                    f"in the {name} arm (it takes at least {2 * QUARTERS}); choose subgroups or a policy beforehand, "
                    "and give them to result.by or result.policy_gain"
                )

    def refitted(self) -> Sample:
        """Return the sample with outcome models that were cross-fitted on its own rows alone."""
        rows = self.rows
        options = replace(self.options, response_model=None)
        backend = replace(self.fitter.backend, source=rows.source)  # type: ignore[type-var]
        fitter = replace(self.fitter, backend=backend, folds=Blocks(self.folds()))
        observed = {field.name: getattr(rows, field.name) for field in fields(Study)}
        fit = cross_fit_study(fitter, Blocks(Study(**observed)), Blocks(rows.p), options)
        refitted = replace(fit.study.only(), response_weight=rows.response_weight)
        return replace(self, rows=refitted, outcome_models=fit.outcome_models, added_effect=_added_effect([fit]))
